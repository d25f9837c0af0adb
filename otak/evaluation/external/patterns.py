"""Finding the solver's last word on an output.

A user's pattern describes the line of a run that went well. So it is widened to match that line
whatever stands in the number's place, and the last such line is then read or refused.
"""

import collections
import functools
import itertools
import re
from dataclasses import dataclass
from pathlib import Path

from otak.evaluation.external.errors import SolverError
from otak.evaluation.external.numerals import GROUPING, NO_VALUE, number_at, refuse_spaced
from otak.evaluation.external.text import windows

# A piece of a regular expression, and its quantifier.
_PIECE = re.compile(
    r"""( \\(?:N\{.*?\}|x..|u.{4}|U.{8}|.) | \[\^?\]?(?:\\.|[^\]\\])*\]
    | \(\?(?:P<\w+>|P=\w+\)|\#.*?\)|<?[=!]|>|[-a-zA-Z]*[:)]) | . )
    ( (?:[*+?]|\{[\d,]+\})[?+]? | )""",
    re.VERBOSE | re.DOTALL,
)
_BLANKS = {" ", r"\ ", r"\s", "\t", r"\t", "[ ]", r"[ \t]", r"[\t ]", r"[^\S\n]"}
# Where a number that fills its field touches what comes before it.
_LONG_INTEGER = r"[-\d]\d{3,}\b(?![ \t]*[-=:\d])"  # a short one is part of a label, as in S11
_TOUCH = rf"(?:(?<=[=:])|(?=[-+]\d*\.\d|\*\*\*)|(?<=[^\d.+\s-])(?=\d+\.\d|{_LONG_INTEGER}))"
_GAP = rf"(?:[ \t]+|{_TOUCH})"
_FIELD = r"(?:\S(?:(?!(?<=\d)-\d*\.\d)\S)*)"
_NUMERAL = r"[-+]?\.?\d(?:[\w.#]|(?<=[eEdD])[-+])*"
_THOUSANDS = rf"[-+]?\d{{1,3}}(?:(?: |{GROUPING})\d{{3}})*(?: |{GROUPING})(?=\d{{3}}(?!\d))"
_PREFIX = "[fpnuµmkMG]"
# An atom with which a pattern spells out a number, such as \d or [-+\d.eE].
_OF_A_NUMBER = re.compile(r"\\d|\\\.|[eE]|\[(?:\\d|0-9|\\?[-+.eEdD])+\]")
_GIVEN_UP = r"(?i:n/a|none|null|undefined|failed)\b|\*\*[ \t]*$|(?<=[ \t])$"
# Characters beside a number that can bear on it: a line may be as long as its file.
_REACH = 200
_MOST_WIDENED = 1024  # patterns kept ready in a process

Piece = tuple[str, str]


@dataclass(frozen=True)
class _Widened:
    """`regex` has the groups `gap` and `value`, which is `odd` if the user's would not take it.

    In place of `value` it may have `void`, which is no number, or `rescaled`, in another unit.
    """

    regex: re.Pattern[str]
    is_column: bool
    separator: str
    skips: bool
    """Whether the gap may hold anything, and so pass over the number's place."""
    names_lines: bool
    """Whether the pattern itself says that it goes on to another line."""
    is_unbounded: bool


def _pieces(pattern: re.Pattern[str]) -> list[Piece]:
    text = pattern.pattern
    if pattern.flags & re.VERBOSE:
        text = re.sub(r"(\\.|\[(?:\\.|[^\]\\])*\])|\s+|#.*", lambda found: found[1] or "", text)
    # The compiled pattern has its global flags.
    return _PIECE.findall(re.sub(r"^(?:\(\?[a-zA-Z]+\))+", "", text))


def _opens(atom: str) -> bool:
    return atom.startswith("(") and not atom.endswith(")")


def _text(pieces: list[Piece]) -> str:
    return "".join(atom + count for atom, count in pieces)


def _loose(pieces: list[Piece]) -> str:
    """Columns shift with the width of their numbers, and may touch."""
    text, is_behind, pieces = "", False, _any_numbers(pieces)
    for index, (atom, count) in enumerate(pieces):
        # A look-behind must keep its width.
        is_behind = atom.startswith("(?<") or (is_behind and atom != ")")
        is_indent = _text(pieces[:index]) == "^"
        if atom in _BLANKS and count in ("", "+") and not is_behind and not is_indent:
            gap = _GAP + r"|(?<=[a-zA-Z])" * _text(pieces[index + 1 :]).startswith(r"(?:\d+")
            text += f"(?:{atom}{count}|{gap})" if _is_alone(pieces, index) else atom + count
        else:
            text += _FIELD if (atom, count) == (r"\S", "+") else atom + count
    return text


def _any_numbers(pieces: list[Piece]) -> list[Piece]:
    """The line's other numbers may turn negative, overflow or be NaN along with the output."""
    found: list[Piece] = []
    for is_number, group in itertools.groupby(pieces, _is_of_a_number):
        run = list(group)
        own = _text(run)
        if not (is_number and re.search(r"(?:\\d|0-9).*[+*]", own)):
            found += run
            continue
        # A count tells a table's rows from other lines, and asterisks that come first are a banner.
        is_first = all(atom in ("^", *_BLANKS) for atom, _ in found)
        others = [_NUMERAL, NO_VALUE] if "." in own else [r"\*+"]
        start = (r"(?<![\w.])" if "." in own else "") + (r"(?!\*)" if is_first else "")
        found.append((rf"(?:{own}|(?!{own}(?![\w.#])){start}(?:{'|'.join(others)})(?![\d.*]))", ""))
    return found


def _is_of_a_number(piece: Piece) -> bool:
    return piece == ("-", "?") or _OF_A_NUMBER.fullmatch(piece[0]) is not None


def _is_alone(pieces: list[Piece], index: int) -> bool:
    """Of a row of blanks only the first is widened, or they would match in endless ways."""
    return index == 0 or pieces[index - 1][0] not in _BLANKS


def _literal(pieces: list[Piece]) -> str:
    """The plain text that `pieces` start with."""
    text = ""
    for atom, count in pieces:
        if count or not re.fullmatch(r"[^\\.^$|()\[]|\\\W", atom):
            break
        text += atom[-1]
    return text


def _parts(pieces: list[Piece]) -> tuple[list[Piece], list[Piece], list[Piece], list[Piece]]:
    """The head, the gap before the group, the group with its brackets, and the tail."""
    first = next(i for i, (atom, _) in enumerate(pieces) if re.fullmatch(r"\((\?P<\w+>)?", atom))
    start, end, depth = first, first + 1, 1
    while depth:
        depth += _opens(pieces[end][0]) - (pieces[end][0] == ")")
        end += 1
    while start and (pieces[start - 1][0] in _BLANKS or _skips(pieces[start - 1])):
        start -= 1
    return pieces[:start], pieces[start:first], pieces[first:end], pieces[end:]


def _counts_columns(inside: list[Piece], outside: list[Piece]) -> bool:
    r"""As in ``(.{8})``. A lone ``(\d{3})`` is only the start of a number."""
    atoms = {atom for atom, _ in inside}
    if len(atoms) != 1 or any(re.search(r"[*+?,]", count) for _, count in inside):
        return False
    return atoms != {r"\d"} or any(re.fullmatch(r"\{\d+\}", count) for _, count in outside)


def _other_endings(head: list[Piece], gap: list[Piece], tail: list[Piece]) -> str:
    """What makes a line with the label the last word, although the tail does not match."""
    if not head or any(atom in ("|", ")") or _opens(atom) for atom, _ in tail):
        return ""
    is_field = len(head) > 1 and head[-1][0] in ",;>" and _literal(tail) and not gap
    voids = [f"(?={re.escape(_literal(tail))})"] if is_field else []
    if not any(atom.isalpha() or atom in "=:" for atom, _ in head):
        return f"|(?P<void>{voids[0]})" if voids else ""
    voids.append(NO_VALUE)
    if any(_skips(piece) and piece[0] == "." for piece in gap):
        voids.append(r"(?<=[=:])[ \t]*$")
    else:
        voids.append(r"[^\s\d.+-]\S*|$" if head[-1][0] in "=:" else _GIVEN_UP)
    void = "|".join(voids)
    endings = f"|(?P<void>{void})"
    if unit := re.match(rf" ?{_PREFIX}?([^\W\d]+)", _literal(tail)):
        own = re.escape(unit[0].strip())
        endings += rf"|(?P<rescaled>[-+]?[\d.]+ ?(?!{own}\b){_PREFIX}?{unit[1]}\b)"
    return endings


@functools.lru_cache(_MOST_WIDENED)
def widened(pattern: re.Pattern[str]) -> _Widened:
    """It raises ``re.error`` for a pattern whose group cannot be widened."""
    pieces = _pieces(pattern)
    if any(re.match(r"\\[1-9]|\(\?P=", atom) for atom, _ in pieces):
        raise re.error("a reference to the group")
    head, gap, (_, *inside, (_, repeat)), tail = _parts(pieces)
    if is_column := _counts_columns(inside, head + tail):
        value = f"(?P<value>{_text(inside)}| *(?:{NO_VALUE})){repeat}"
        text = f"{_text(head)}(?P<gap>{_text(gap)}){value}{_text(tail)}"
    else:
        has_head = _text(head) not in ("", "^")
        between = f"{_text(gap)}|{_GAP}" if gap and has_head else _text(gap)
        if has_head and head[-1][0] in "=:":
            between += r"|[ \t]*"
        odd = rf"(?:{_THOUSANDS})?{_NUMERAL}(?:,\d[\d.]*)*" if has_head else _NUMERAL
        value = f"(?P<value>[-+]?(?:{_text(inside)})|{NO_VALUE}|(?P<odd>{odd})){repeat}"
        ending = value + _loose(tail)
        if others := _other_endings(head, gap, tail):
            ending = f"(?:{ending}{others})"
        text = f"{_loose(head)}(?P<gap>{between}){ending}"
    spans_lines = re.search(r"\(\?s:|\[\\(\w)\\(?i:\1)\]", _text(pieces))
    is_unbounded = bool(pattern.flags & re.DOTALL or spans_lines)
    outside = [atom for atom, _ in head + gap + tail]
    excluded = [atom for atom, _ in inside if atom.startswith("[^")]
    return _Widened(
        re.compile(text, pattern.flags & ~re.VERBOSE),
        is_column,
        _literal(tail) + ("," if any("," in atom for atom in outside + excluded) else ""),
        any(map(_skips, gap)),
        is_unbounded or "\n" in outside or r"\n" in outside,
        is_unbounded,
    )


def _skips(piece: Piece) -> bool:
    atom, count = piece
    return (atom in (".", r"\D", r"\W") or atom.startswith("[^")) and count[:1] in ("*", "+")


def read_last(path: Path, pattern: re.Pattern[str], where: str) -> float:
    """The number of the last match in a file, which a message calls `where`."""
    wide = widened(pattern)
    matches: list[re.Match[str]] = []
    for text, _ in windows(path):
        found = collections.deque(wide.regex.finditer(text), maxlen=2)
        # An earlier window cannot tell how far such a pattern would have gone.
        if found or wide.is_unbounded:
            matches = list(found)
    if not matches:
        raise SolverError(f"nothing in {where} matches the pattern {pattern.pattern}.")
    try:
        return _value(matches, pattern, text)
    except SolverError as error:
        shown = matches[-1][0].strip()[-_REACH:]
        raise SolverError(f"its last line in {where} has {shown!r}. {error}") from None


def _value(matches: list[re.Match[str]], pattern: re.Pattern[str], last_window: str) -> float:
    wide, match = widened(pattern), matches[-1]
    groups = match.groupdict()
    if groups.get("rescaled"):
        raise SolverError(
            "That is another unit than the pattern's. Have the solver print only one."
        )
    start, end = match.span("value" if groups.get("void") is None else "void")
    if _is_cut_short(last_window, match, end):
        raise SolverError(
            "The file ends in the middle of a line, as if it was cut short. If it is whole, have "
            "the solver end that line."
        )
    if _ends_on_label(last_window, match):
        raise SolverError("The file ends on that label again, with no value, as if cut short.")
    if not match.string[start:end].strip() or (not wide.names_lines and _has_wrong_label(matches)):
        raise SolverError(
            r"The value is blank. If it belongs on the next line, write \n in the pattern."
        )
    if skipped := wide.skips and re.search(rf"(?<!\w)(?:{NO_VALUE})", match["gap"]):
        raise SolverError(f"{skipped[0]!r} is not a number.")
    left, right = _line_around(match.string, start, end)
    if re.search(r"[\w+]-\(", pattern.pattern):  # that dash joins two words, and is no sign
        left = start
    line = match.string[left:right]
    value = number_at(line, start - left, end - left, wide.is_column, wide.separator)
    if not wide.is_column:
        first = match.end("gap") if wide.skips else match.start()
        refuse_spaced(line, start - left, end - left, range(first - left, match.end() - left))
    is_sure = not groups.get("odd") or match.string[left:start].rstrip().endswith(tuple("=:>"))
    if not (is_sure or pattern.search(match.string, match.start(), right)):
        raise SolverError(
            "The pattern's group does not match this number, which may or may not be the output. "
            r"Write the group as (\S+), after a label that only the output has."
        )
    return value


def _line_around(text: str, start: int, end: int) -> tuple[int, int]:
    left = max(text.rfind("\n", 0, start) + 1, start - _REACH)
    right = (text.find("\n", end) + 1 or len(text) + 1) - 1
    return left, min(right, end + _REACH)


def _shape(line: str) -> str:
    return re.sub(r"\s", "", re.sub(r"[-+]?[\d.]+(?:[eEdD][-+]?\d*)?|[-+]$", "0", line))


def _is_cut_short(text: str, match: re.Match[str], end: int) -> bool:
    """Whether the file stops within the number, or within one more line like the match's."""
    head, newline, unfinished = text.rstrip("\0").rpartition("\n")
    if match.string is text and end > len(head):
        rest = text[end:]
        # A script may write its only line without an end. No solver prints half an exponent.
        is_suspect = bool(newline) or re.search(r"[\d.][eEdD][-+]\d?$", unfinished) is not None
        return is_suspect and re.fullmatch(r"[\d.]*(?:[eEdD][-+]?\d*)?\0*", rest) is not None
    left, right = _line_around(match.string, end, end)
    return bool(unfinished.strip()) and _shape(match.string[left:right]).startswith(
        _shape(unfinished[:_REACH])
    )


def _ends_on_label(text: str, match: re.Match[str]) -> bool:
    """Whether the last line would be one more match, if it went on from its label as this does."""

    def label_end(found: re.Match[str]) -> int:
        return len(found.string[: found.start("gap")].rstrip("=: \t\r\n"))

    cut, last = label_end(match), text.rstrip("\0").rstrip().rpartition("\n")[2][-_REACH:]
    left = _line_around(match.string, cut, cut)[0]
    right = _line_around(match.string, match.end(), match.end())[1]
    is_later = match.string is not text or text[right:].strip()
    # A line that is whole and starts otherwise is a remark, such as "writing g".
    starts = _shape(match.string[left:cut]), _shape(match.string[match.start() : cut])
    is_alike = _shape(last) in starts or not text.rstrip("\0 \t").endswith("\n")
    again = match.re.finditer(last + match.string[cut:right])
    return bool(is_later and is_alike and starts[1]) and len(last) in map(label_end, again)


def _has_wrong_label(matches: list[re.Match[str]]) -> bool:
    """Whether the number is on a later line than its label, which is about something else."""

    def label(match: re.Match[str]) -> str:
        if match["value"] is None:
            return ""
        start = match.end("value") - len(match["value"].lstrip())
        crosses = "\n" in match.string[match.start("gap") : start]
        return match.string[match.start() : start].lstrip() * crosses

    match = matches[-1]
    if not (before := label(match)):
        return False
    if not label(matches[0]):
        return True
    left, right = _line_around(match.string, match.end("value"), match.end())
    words = (match.string[left : match.end("value")] + match.string[match.end() : right]).split()
    is_heading = re.search(r"\n\s*\n\s*$|[^\d\s=:.]\s*$", before) is not None
    is_row = all(re.fullmatch(_NUMERAL, word) for word in words)
    return not (is_row and (len(words) == 1 or is_heading))
