"""Filling in a template, and leaving the rest of its bytes as they are."""

import codecs
import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import jinja2
from jinja2 import meta, nodes
from jinja2.sandbox import SandboxedEnvironment, SandboxedFormatter, SecurityError

from otak.evaluation.external import formats
from otak.evaluation.external.errors import SolverError

_MATHS = "sqrt exp log log10 sin cos tan asin acos atan atan2 radians degrees floor ceil pi"
_HELPERS = {name: getattr(math, name) for name in _MATHS.split()}
_HELPERS |= {"abs": abs, "min": min, "max": max, "range": range}
# No decoded text holds these lone surrogates.
_HIDDEN_RETURN, _NO_COMMENT = "\ud800", "\ud801"
_STATEMENT_LINE = re.compile(
    r"^[ \t]*(\{%-?[ \t]*(?:(?:end)?(?:for|if|set|macro)|elif|else)\b(?:(?!%\}).)*?)(-?%\})"
    r"[ \t]*(\r?\n)",
    re.MULTILINE,
)
_MOST_COMPILED = 64  # templates kept ready in a process; a study has a handful


class _Formatter(SandboxedFormatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        return formats.braces(value, format_spec) if format_spec else str(formats.free(value))


class _Environment(SandboxedEnvironment):
    """Each of Python's ways to format a number checks its width here."""

    intercepted_binops = frozenset("%")

    def __init__(self, newline: Any) -> None:
        super().__init__(
            undefined=jinja2.StrictUndefined,
            finalize=formats.free,
            keep_trailing_newline=True,
            newline_sequence=newline,
            comment_start_string=_NO_COMMENT,  # a deck's own "{#" must not hide what follows
        )
        self.globals.clear()  # or an input called "range" would pass for unused
        self.filters["format"] = lambda form, *values: formats.percent(form, values)
        self.filters["fit"] = formats.fit
        self.binop_table["%"] = lambda a, b: formats.percent(a, b) if isinstance(a, str) else a % b

    def wrap_str_format(self, value: Any) -> Callable[..., str] | None:
        wrapped = super().wrap_str_format(value)
        if wrapped is None or value.__name__ != "format":
            return wrapped
        return lambda *args, **kwargs: _Formatter(self).vformat(value.__self__, args, kwargs)


def encoding_of(data: bytes) -> str:
    """Any encoding that extends ASCII comes back unchanged from UTF-8 with escapes."""
    marks = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
    return marks.get(data[:2], "utf-8")


def _parsed(text: str) -> tuple[_Environment, nodes.Template]:
    # A line that only holds a statement leaves no blank line, which would end a card.
    text = _STATEMENT_LINE.sub(r"\1\3\2", text)
    endings = set(re.findall(r"\r\n|\r|\n", text)) or {"\n"}
    if len(endings) > 1:  # Jinja would make them all alike
        tags = r"(\{\{.*?\}\}|\{%.*?%\})|\r"
        text = re.sub(tags, lambda found: found[1] or _HIDDEN_RETURN, text, flags=re.DOTALL)
    environment = _Environment(endings.pop() if len(endings) == 1 else "\n")
    return environment, environment.parse(text)


@lru_cache(_MOST_COMPILED)
def _compiled(text: str) -> jinja2.Template:
    """Kept here and not in a `Template`, which is unpickled anew for each call of a worker."""
    environment, tree = _parsed(text)
    return environment.from_string(tree)


class Template:
    """A text in Jinja's syntax, checked against the names of the `inputs`."""

    def __init__(self, label: str, data: bytes, inputs: Sequence[str]) -> None:
        self._label, self.data, self._encoding = label, data, encoding_of(data)
        try:
            tree = _parsed(text := self._text())[1]
            names = meta.find_undeclared_variables(tree)
            _compiled(text)
        except jinja2.TemplateSyntaxError as error:
            raise ValueError(
                f"{label} cannot be read at line {error.lineno}: {error.message} Write an input as "
                f"{{{{ {inputs[0]} }}}}, and put the solver's own double braces between "
                "{% raw %} and {% endraw %}."
            ) from None
        if list(meta.find_referenced_templates(tree)):
            raise ValueError(f"{label} includes another template: list both in templates instead.")
        own = {node.name for node in tree.find_all(nodes.Name) if node.ctx != "load"}
        if unknown := sorted(names - own - {*inputs, *_HELPERS}):
            raise ValueError(
                f"{label} uses the unknown name {unknown[0]!r}; the inputs are {list(inputs)}. "
                "Correct the name, or add it to inputs."
            )
        self.used = names & set(inputs)
        try:
            self.fill(dict.fromkeys(inputs, 1.0))
        except SolverError as error:
            # Other errors depend on the values, and these ones are made up.
            if isinstance(error.__cause__, jinja2.TemplateError | SecurityError | TypeError):
                raise ValueError(f"{error} Correct the template.") from None

    def _text(self) -> str:
        return self.data.decode(self._encoding, "surrogateescape")

    def fill(self, values: Mapping[str, float]) -> bytes:
        try:
            text = _compiled(self._text()).render(_HELPERS | dict(values))
        except Exception as error:
            raise SolverError(f"{self._label} cannot be filled in: {error}.") from error
        return text.replace(_HIDDEN_RETURN, "\r").encode(self._encoding, "surrogateescape")
