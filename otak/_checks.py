"""Checks of the settings that users give."""

import math
import numbers
from collections.abc import Sequence
from typing import Any


def integer(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int; 1e6 is accepted, as engineers write sizes that way."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    number = float(value)
    if not math.isfinite(number) or not number.is_integer() or number < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    return int(number)


def positive(name: str, value: Any, below: float = math.inf) -> float:
    """Return `value` as a float in the open interval (0, `below`)."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not 0.0 < float(value) < below:
        expected = "finite and positive" if below == math.inf else f"between 0 and {below:g}"
        raise ValueError(f"{name} must be {expected}, got {value!r}.")
    return float(value)


def choice(name: str, value: Any, allowed: Sequence[str]) -> str:
    """Return `value` if it is one of the `allowed` words."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}.")
    return value


def function(name: str, value: Any) -> Any:
    """Return `value` if it can be called."""
    if not callable(value):
        raise TypeError(f"{name} must be callable, got {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool; any other text or number would pass for True."""
    if isinstance(value, str) or value not in (True, False):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def by_label(name: str, given: Any, names: Sequence[str]) -> Any:
    """A pandas object in the order of `names`, if its labels are those; any other as it is."""

    def folded(labels: Any) -> list[str]:
        return [str(label).strip().casefold() for label in labels]

    if not hasattr(given, "iloc"):
        return given
    if not set(folded(getattr(given, "columns", ()))).isdisjoint(folded(names)):
        given = given.T
    labels, wanted = list(given.index), list(names)
    if set(labels) != set(wanted):
        labels, wanted = folded(labels), folded(wanted)
    if set(labels).isdisjoint(wanted):
        return given
    places = {label: place for place, label in enumerate(labels)}
    if len(places) < len(labels) or len(set(wanted)) < len(wanted) or set(wanted) - set(places):
        raise ValueError(
            f"{name} must have the labels {list(names)}, each once; it has {list(given.index)}."
        )
    return given.iloc[[places[label] for label in wanted]]
