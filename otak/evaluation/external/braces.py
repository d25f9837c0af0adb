"""Telling a template's tags from the solver's own braces, as in Tcl, OpenFOAM and C."""

import difflib
import re
from collections.abc import Collection

import jinja2
from jinja2 import nodes

HIDDEN_BRACE = "\ud802"
"""It stands for the solver's own brace. No decoded text holds this lone surrogate."""

_STRING = r"""  "(?:\\.|[^"\\\n])*" | '(?:\\.|[^'\\\n])*'  """.replace(" ", "")
_OPENING = re.compile(r"\{(?=\{(?![{%])|%)")
_RAW = re.compile(r"\{%[-+]?\s*raw\s*[-+]?%\}.*?\{%[-+]?\s*endraw\s*[-+]?%\}", re.DOTALL)
_KEYWORDS = "for|if|elif|else|set|macro|call|filter|with|block|raw|include|import|from|extends"
# Any word between "{% " and "%}" is a statement too, so that a mistyped one is refused.
_STATEMENT = re.compile(
    rf"\{{%[-+]?(?:\s*(?:end)?(?:{_KEYWORDS})\b(?s:.*?)(?:%\}}|\Z)|\s+[a-z]{{2}}.*?%\}})"
)
_EXPRESSION = re.compile(
    rf"""\{{\{{((?:{_STRING}|[^{{}}"']|\{{[^{{}}]*\}})*)\}}\}}|\{{\{{([^{{}}]*)\}}\}}"""
)
_UNCLOSED = re.compile(r"\{\{([^{}\n]*)(?:\}(?![ \t,]*\{)|$)", re.MULTILINE)
_DEFINITION = re.compile(r"\{%[-+]?\s*(?:for|set|macro|with|call)\b(.*?)(?:\bin\b|%\})", re.DOTALL)
# After "$", a name is the solver's variable.
_NAME = re.compile(r"(?<![\w.$])[^\W\d]\w*")
# A format of a constant, Jinja's way to write a brace, and an f-string, which Jinja refuses.
_OWN_IDIOM = re.compile(
    r"""\|\s*(?:fit|format)\(|^\s*["'].*["']\s*(?:%|\.format)|^\s*["'][{}%]+["']\s*$|^\s*f["']"""
)
# Python's .5 and 5. are no numbers to Jinja.
_BARE_POINT = re.compile(rf"{_STRING}|(?<![\w.)\]])(?:(\.\d)|(\d+\.)(?=[eE][-+]?\d|\W))")
# The likeness, out of 1, from which a word is taken for a mistyped input.
_LIKENESS = 0.8


def hide_solver_braces(text: str, inputs: Collection[str]) -> str:
    """`text`, in which Jinja only sees the braces that are meant for it."""
    known = set(inputs)
    for definition in _DEFINITION.findall(text):
        is_macro = re.match(r"\s*\w*\(", definition)
        known |= {"loop", *_NAME.findall(definition if is_macro else definition.split("=")[0])}
    # Jinja would open a tag at the first two of three braces.
    text = re.sub(r"\{(?=\{[{%])", HIDDEN_BRACE, text)
    parts, done = [], 0
    while opening := _OPENING.search(text, done):
        start = opening.start()
        parts.append(text[done:start])
        if tag := _RAW.match(text, start):
            parts.append(tag[0])
        elif tag := _STATEMENT.match(text, start) or _expression(text, start, known):
            parts.append(_BARE_POINT.sub(_with_zero, tag[0]))
        else:
            parts.append(HIDDEN_BRACE)
        done = tag.end() if tag else start + 1
    return "".join(parts) + text[done:]


def _with_zero(found: re.Match[str]) -> str:
    return ("0" if found[1] else "") + found[0] + ("0" if found[2] else "")


def _expression(text: str, start: int, known: set[str]) -> re.Match[str] | None:
    """The tag at `start` if it names an input, or may be a mistake for one that does."""
    tag = _EXPRESSION.match(text, start) or _UNCLOSED.match(text, start)
    if tag is None:
        return None
    inside = tag[tag.lastindex or 1]
    names = set(_NAME.findall(re.sub(_STRING, " ", inside)))
    if tag.re is _UNCLOSED:
        return tag if names & known and _variables(inside) else None
    if names & known or _OWN_IDIOM.search(inside) or _variables(inside) - {"pi"}:
        return tag
    is_near = (difflib.get_close_matches(name, known, 1, _LIKENESS) for name in names)
    return tag if "$" not in inside and any(is_near) else None


def _variables(expression: str) -> set[str]:
    """None for a text that is no expression, such as a list of Tcl. A function is no variable."""
    try:
        tree = jinja2.Environment().parse(f"{{{{{expression}}}}}")
    except jinja2.TemplateSyntaxError:
        return set()
    called = {id(call.node) for call in tree.find_all(nodes.Call)}
    return {node.name for node in tree.find_all(nodes.Name) if id(node) not in called}
