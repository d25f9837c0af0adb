"""The figures of a run in words, which the progress bar, the log and `otak status` share."""

from collections.abc import Mapping

_UNITS = (("days", 86400), ("h", 3600), ("min", 60))


def duration_text(seconds: float) -> str:
    """In the largest unit of which there are two."""
    unit, size = next((pair for pair in _UNITS if seconds >= 2 * pair[1]), ("s", 1))
    return f"{seconds / size:.0f} {unit}"


def estimate_text(figures: Mapping[str, float], decimals: int = 3) -> str | None:
    """The bounds of a probability have so many `decimals`."""
    if "quantile" in figures:
        low, high = (figures.get(f"quantile{end}") for end in ("Lower", "Upper"))
        ends = "-inf" if low is None else f"{low:.6g}", "inf" if high is None else f"{high:.6g}"
        return f"quantile = {figures['quantile']:.6g} in [{', '.join(ends)}]"
    if not {"probability", "lower", "upper"} <= figures.keys():
        return None
    bounds = ", ".join(f"{figures[end]:.{decimals}e}" for end in ("lower", "upper"))
    text = f"p = {figures['probability']:.3e} in [{bounds}]"
    if "parameter" in figures:
        return f"{text} where the swept input is {figures['parameter']:.4g}"
    if {"constraint", "cost"} <= figures.keys():
        return f"cost = {figures['cost']:.6g}; constraint {figures['constraint']:.0f} has {text}"
    return text


def forecast_text(figures: Mapping[str, float]) -> str | None:
    if not {"callsLower", "callsUpper"} <= figures.keys():
        return None
    text = _span(f"{figures['callsLower']:.0f}", f"{figures['callsUpper']:.0f}") + " more calls"
    if {"secondsLower", "secondsUpper"} <= figures.keys():
        text += ", " + _span(*(duration_text(figures[f"seconds{e}"]) for e in ("Lower", "Upper")))
    return text


def _span(low: str, high: str) -> str:
    return low if low == high else f"{low} to {high}"
