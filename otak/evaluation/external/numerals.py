"""The whole number at a place in a line, as solvers write numbers."""

import math
import re

from otak.evaluation.external.errors import SolverError

NO_VALUE = r"[-+]?(?i:[qs]?nan[qs]?|inf(?:inity)?)\b|(?<![*#?])[*#?]{3,30}(?![*#?])"
"""What solvers print in place of a number. A longer row of asterisks is a banner."""

# Fortran writes D for E, a blank for its plus, or no letter: 0.125+103, or 1.25-3 in Nastran.
_NUMBER = re.compile(
    r"""(?P<mantissa>[-+]?(?:\d+(?P<point>\.\d*)?|(?<!\.)\.\d+))
    (?: [eEdDqQ](?P<exponent>[-+]?\d+|(?(point)[ ]\d\d\b|(?!)))
      | (?P<bare>(?:(?<=\.\d)|(?(point)|(?!)))[-+]\d{1,3})(?![\d.]) )?""",
    re.VERBOSE | re.ASCII,
)
# Three digits are Fortran's own exponent. With fewer, 1.5-3 may be a range or two columns.
_SURE_BARE_EXPONENT = len("+103")
GROUPING = "[,'_\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\u2007-\u200a\u202f]"
"""The marks of thousands, with the narrow spaces. A plain space may as well part two columns."""
_SPACED = re.compile(r"(?<![\w.+-])[-+]?[1-9]\d{0,2}(?: \d{3})+(?:[.,]\d*)?(?!\d)")
_THOUSANDS = re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:{GROUPING}\d{{3}})+(?:\.\d*)?")
_WITH_SEPARATORS = re.compile(
    rf"(?<![\d.])(?:{_THOUSANDS.pattern}|(?:\d+|\d{{1,3}}(?:\.\d{{3}})+),\d+(?:[eE][-+]?\d+)?)"
    r"(?![\d.])"
)
_SUFFIX = re.compile(
    r"""[^\W\d_]\w* | [#^\0\N{MULTIPLICATION SIGN}]\S* | \*10\S* | \.\d\S*
    | [/:](?=\d) | -(?!\S) | [-+][\d.]+[ij]\b  # a fraction, a time, a last sign, a complex number
    | [ ][eE][-+]\d+\b | [ ][x*\N{MULTIPLICATION SIGN}][ ]?10(?:\^|\*\*)\S+""",
    re.VERBOSE,
)
# SPICE's suffixes that are no unit too: m may be metres, and K kelvins.
_SCALES = {"k": 3, "meg": 6, "Meg": 6, "MEG": 6, "u": -6, "U": -6, "µ": -6, "n": -9, "p": -12}
# A unit without a prefix, such as V, Hz or dB, leaves the value as it is.
_PLAIN_UNIT = re.compile(r"(?![afgkmnpuxµμGKMTU]|[eEdD]$)[^\W\d_]+")
_DETACHED_MINUS = re.compile(r"[=:] *- +$|[ =:]\N{EN DASH}$")
_PUNCTUATION = ",;.)]\"'"


def number_at(line: str, start: int, end: int, is_column: bool, separator: str) -> float:
    """The number that ``line[start:end]`` holds, or is a part of.

    `is_column` says that the pattern counts characters, so a neighbour may touch the number.
    `separator` is the text that the pattern expects beside it: a comma, a dash or a unit.
    """
    taken = line[start:end].strip()
    start = line.index(taken, start)
    taken = taken.rstrip(_PUNCTUATION)
    end = start + len(taken)
    if "," not in separator and not is_column:
        for whole in _overlapping(_WITH_SEPARATORS, line, start, end):
            return _grouped(line, whole)
    if is_column or _is_glued(line, start, end):
        line, start, end = _apart(line, start, end)
    found = _overlapping(_NUMBER, line, start, end)
    if len(found) != 1 or found[0].start() > start:
        raise _not_a_number(taken)
    number = found[0]
    mantissa, exponent, stop = (
        number["mantissa"],
        number["exponent"] or number["bare"],
        number.end(),
    )
    if number["bare"] and number.start("bare") == end:
        if number["bare"][0] in separator:
            exponent, stop = None, end
        elif len(number["bare"]) < _SURE_BARE_EXPONENT:
            raise _ambiguous(number[0])
    power = int(exponent or 0)
    if suffix := _SUFFIX.match(line, stop):
        if stop < end or not separator.startswith(suffix[0]):
            if suffix[0] not in _SCALES and not _PLAIN_UNIT.fullmatch(suffix[0]):
                raise _ambiguous(number[0] + suffix[0])
            power += _SCALES.get(suffix[0], 0)
        stop = suffix.end()
    if stop < end:
        raise _not_a_number(taken)
    before = line[: number.start()]
    if mantissa.startswith("-") and before.endswith("-"):
        raise _ambiguous(f"-{number[0]}")
    value = float(f"{mantissa}e{power}")
    if not math.isfinite(value):
        raise SolverError(f"{number[0]!r} is not a finite number.")
    return -value if _DETACHED_MINUS.search(before) else value


def refuse_spaced(line: str, start: int, end: int, named: range) -> None:
    """1 234.5 is one number or two. It is two if the pattern has `named` the other's place.

    A row's number may also stand before a value, but not between an equals sign and its value.
    """
    for whole in _overlapping(_SPACED, line, start, end):
        goes_on = " " in line[end : whole.end()] and end + 1 not in named
        is_assigned = line[: whole.start()].rstrip().endswith(("=", ":"))
        is_rest = " " in line[whole.start() : start] and whole.start() not in named
        if goes_on or (is_rest and is_assigned):
            raise SolverError(
                f"{whole[0]!r} may be one number or two. If the space marks thousands, run the "
                "solver with LC_ALL=C. If it parts two values, write both in the pattern."
            )


def _overlapping(kind: re.Pattern[str], line: str, start: int, end: int) -> list[re.Match[str]]:
    return [found for found in kind.finditer(line) if found.start() < end and found.end() > start]


def _grouped(line: str, whole: re.Match[str]) -> float:
    """1,234.5 can only have thousands, but 1,234 may have a decimal comma."""
    text = whole[0]
    if not _THOUSANDS.fullmatch(text) or (text.count(",") == 1 and "." not in text):
        raise SolverError(
            f"{text!r} is not a number. If that is a decimal comma or a separator of thousands, "
            "run the solver with LC_ALL=C. If it parts two values, write it in the pattern."
        )
    plain = re.sub(GROUPING, "", text)
    line = line[: whole.start()] + plain + line[whole.end() :]
    return number_at(line, whole.start(), whole.start() + len(plain), False, ",")


def _is_glued(line: str, start: int, end: int) -> bool:
    """Whether the text is a field of a run that cannot be one number, such as 1.2502.500."""
    runs = _overlapping(re.compile(r"(?:[\d.]|[eEdD][-+])+"), line, start, end)
    points = sum(run[0].count(".") for run in runs)
    return points > 1 and re.fullmatch(r"[-+]?\d+\.\d+[eEdD][-+]\d+", line[start:end]) is not None


def _apart(line: str, start: int, end: int) -> tuple[str, int, int]:
    """Without the columns that touch this one. A sign, decimals or an exponent are no column."""
    field, after = line[start:end], _NUMBER.match(line, end)
    if after and (after[0][0] in "+-" or ("." in after[0]) >= ("." in field)):
        line = line[:end]
    if re.search(r"[\d.]$", line[:start]):
        return line[start:], 0, end - start
    return line, start, end


def _not_a_number(text: str) -> SolverError:
    hint = " The solver prints asterisks when a value overflows its field." if "**" in text else ""
    return SolverError(f"{text!r} is not a number.{hint}")


def _ambiguous(text: str) -> SolverError:
    return SolverError(
        f"{text!r} is not a number that can be read in only one way. If a unit or a separator "
        "touches the number, write it in the pattern, outside the group."
    )
