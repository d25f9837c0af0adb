"""A Sphinx extension that lists the default method's tuned numbers, as the source has them.

A number stands at the top of the file that uses it. Its reason is the comment beside or above it,
or the docstring under it. A number with no reason is a warning, which fails the build.
"""

import ast
import re
from collections.abc import Iterator
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util import logging

import otak

_MARK = "<!-- tuned numbers -->"
_ROOT = Path(otak.__file__).parent
_NO_CHOICE = ("_SIGNS", "_GAP", "_CENTRES", "_SPREADS")  # signs, places, or made of other numbers
_FILES = (
    "core/*.py questions/*by_responses.py questions/solvers.py questions/surprise.py "
    "questions/verdict.py questions/lifetime.py "
    "questions/question.py questions/direct.py inference/calibration.py "
    "inference/estimate.py inference/estimator.py inference/settings.py inference/uncertainty.py "
    "checks/*.py surrogates/selection.py surrogates/schedule.py surrogates/posterior.py "
    "surrogates/reordered.py surrogates/gp/*.py surrogates/pieces/*.py sampling/clusters.py "
    "sampling/designs.py sampling/particles.py"
)


def _is_tuned(node: ast.Assign) -> bool:
    constants = (n.value for n in ast.walk(node.value) if isinstance(n, ast.Constant))
    is_number = any(type(value) in (int, float) for value in constants)
    return is_number and not any(getattr(n, "id", "") in _NO_CHOICE for n in ast.walk(node))


def _reason(lines: list[str], node: ast.Assign, after: ast.stmt | None) -> str:
    if isinstance(after, ast.Expr) and isinstance(after.value, ast.Constant):
        return " ".join(str(after.value.value).split())
    words, row = [lines[node.end_lineno - 1].partition("  # ")[2]], node.lineno - 2
    while lines[row].startswith("# "):
        words, row = [lines[row][2:], *words], row - 1
    return " ".join(words).strip()


def _numbers(path: Path) -> Iterator[tuple[str, str, str]]:
    """The names, the values and the reason of each line that sets some."""
    body = ast.parse(source := path.read_text(encoding="utf-8")).body
    for node, after in zip(body, [*body[1:], None], strict=True):
        if isinstance(node, ast.Assign) and _is_tuned(node):
            parts = (ast.get_source_segment(source, n) for n in (node.targets[0], node.value))
            names, values = (" ".join(str(part).split()) for part in parts)
            yield names, values, _reason(source.splitlines(), node, after)


def _table() -> str:
    rows = ["| File | Name | Value | Meaning and reason |", "| --- | --- | --- | --- |"]
    for path in (path for pattern in _FILES.split() for path in sorted(_ROOT.glob(pattern))):
        name = path.relative_to(_ROOT).with_suffix("").as_posix()
        for names, values, reason in _numbers(path):
            if not reason:
                logging.getLogger(__name__).warning(f"{name}: {names} needs a reason.")
            reason = re.sub(r"([|*])", r"\\\1", reason)
            rows.append(f"| {name} | `{names}` | `{values}` | {reason} |")
    return "\n".join(rows)


def _fill(app: Sphinx, page: str, source: list[str]) -> None:
    if _MARK in source[0]:
        source[0] = source[0].replace(_MARK, _table())


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", _fill)
    return {"parallel_read_safe": True}
