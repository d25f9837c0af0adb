"""Writing numbers in a deck, where a column too many can change what the solver reads."""

import math
import re
from typing import Any

import jinja2

_FREE_WIDTH = 20  # CalculiX, like many Fortran programs, reads no more of a free-format field
_ALL_DIGITS = 17
_PERCENT = re.compile(r"%(?:\((\w+)\))?([-+ #0]*(\d*)(?:\.\d*)?[a-zA-Z%])")
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?(\d*)")


def _finite(value: Any) -> Any:
    if isinstance(value, complex) or (isinstance(value, float) and not math.isfinite(value)):
        raise ValueError(f"an expression gives {value}, which is not a finite number")
    return value


def whole(value: Any) -> Any:
    """OpenTURNS gives a count as a float, which Python takes for no count."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _within(text: str, width: str, form: str) -> str:
    if width and len(text) > int(width):
        raise ValueError(
            f"{text.strip()} overflows the {width} columns of the format {form!r}: widen the "
            f"field, or write it with the filter fit({width})"
        )
    return text


def percent(form: str, values: Any) -> str:
    """``form % values``, which refuses a value that is wider than its field."""
    text = form % values  # raises if the two do not go together
    remaining = iter(values if isinstance(values, tuple) else [values])
    for field in _PERCENT.finditer(form):
        if field[0] != "%%":
            value = values[field[1]] if field[1] else next(remaining)
            _within(f"%{field[2]}" % (_finite(value),), field[3], field[0])
    return text


def braces(value: Any, form: str) -> str:
    """``format(value, form)``, which refuses a value that is wider than its field."""
    width = _WIDTH.match(form)
    value = whole(value) if form.endswith("d") else value
    return _within(format(_finite(value), form), width[1] if width else "", form)


def fit(value: float, width: int) -> str:
    """`value` in exactly `width` columns, as precise as they allow.

    It always has a point: without one, a Fortran format may imply its own.
    """
    value, texts = _finite(float(value)), []
    for digits in range(_ALL_DIGITS):
        mantissa, exponent = f"{value:#.{digits}e}".split("e")
        texts += [f"{value:#.{digits}f}", f"{mantissa}e{int(exponent)}"]
    # A small number must not pass for 0 because its exponent does not fit.
    texts = [text for text in texts if len(text) <= width and (float(text) or not value)]
    if not texts:
        raise ValueError(
            f"{value!r} overflows the {width} columns of fit({width}): widen the field"
        )
    return min(texts, key=lambda text: abs(float(text) - value)).rjust(width)


def free(value: Any) -> Any:
    """What a template writes for a value that has no format."""
    if isinstance(value, tuple):
        raise TypeError(f"an expression gives the values {value}: write a decimal comma as a point")
    if value is None or (callable(value) and not isinstance(value, jinja2.Undefined)):
        raise TypeError(f"an expression gives {value}, and no number or text")
    if not isinstance(_finite(value), float):
        return value
    text = repr(float(value))
    return text if len(text) <= _FREE_WIDTH else fit(value, _FREE_WIDTH).strip()
