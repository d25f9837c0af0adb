"""Filling in a template, and leaving the rest of its bytes as they are."""

import enum
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import lru_cache
from typing import Any

import jinja2
from jinja2 import meta, nodes
from jinja2.sandbox import SandboxedEnvironment, SandboxedFormatter, SecurityError

from otak.evaluation.external import formats
from otak.evaluation.external.arithmetic import PythonParser, carry_through_loops
from otak.evaluation.external.braces import HIDDEN_BRACE, hide_solver_braces
from otak.evaluation.external.errors import SolverError
from otak.evaluation.external.text import encoding_of

_MATHS = "sqrt exp log log10 sin cos tan asin acos atan atan2 radians degrees floor ceil pi"
_HELPERS = {name: getattr(math, name) for name in _MATHS.split()}
_HELPERS |= {
    helper.__name__: helper for helper in (abs, min, max, pow, sum, len, int, float, round)
}
_HELPERS |= {"range": lambda *ends: range(*map(_count, ends)), "namespace": jinja2.utils.Namespace}
_HIDDEN_RETURN = "\ud800"  # no decoded text holds a lone surrogate
_NO_COMMENT = "\ud801"  # this is another one
_STATEMENT_LINE = re.compile(
    r"^[ \t]*(\{%-?[ \t]*(?:(?:end)?(?:for|if|set|macro)|elif|else)\b(?:(?!%\}).)*?)(-?%\})"
    r"[ \t]*(\r?\n)",
    re.MULTILINE,
)
_MOST_COMPILED = 64  # templates kept ready in a process; a study has a handful


class Rounding(enum.Enum):
    """What may round a value. A deck that is filled in with less shows what the rest erases."""

    ALL = enum.auto()
    TO_COUNTS = enum.auto()
    """Only ``int(x)`` and ``round(x)``, which are the author's arithmetic and no format."""
    NONE = enum.auto()


def _count(value: Any) -> Any:
    value = formats.whole(value)
    if isinstance(value, float):
        raise ValueError(f"range is given {value}, which is not a whole number: round it first")
    return value


def _times(a: Any, b: Any) -> Any:
    for factor in (a, b):
        if isinstance(factor, tuple):
            formats.free(factor)
        if isinstance(factor, str) and re.search(r"\d\.\d*(?:[eE][-+]?\d+)?$", factor):
            raise TypeError(
                f"a product would repeat the text {factor!r}: multiply before the format, in "
                "brackets, or repeat it with a loop"
            )
    if isinstance(a, str | list) or isinstance(b, str | list):
        return formats.whole(a) * formats.whole(b)
    return a * b


class _Formatter(SandboxedFormatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        return formats.braces(value, format_spec) if format_spec else str(formats.free(value))


class _Environment(SandboxedEnvironment):
    """Each of Python's ways to format a number checks its width here."""

    # Jinja would compile (-2) ** t without its brackets.
    intercepted_binops = frozenset(["%", "*", "**"])

    def __init__(self, newline: Any, rounding: Rounding) -> None:
        super().__init__(
            undefined=jinja2.StrictUndefined,
            finalize=formats.free,
            keep_trailing_newline=True,
            newline_sequence=newline,
            comment_start_string=_NO_COMMENT,  # a deck's own "{#" must not hide what follows
        )
        self.globals.clear()  # or an input called "range" would pass for unused
        self.helpers, self._is_exact = dict(_HELPERS), rounding is not Rounding.ALL
        percent = _unformatted if self._is_exact else formats.percent
        self.filters["format"] = lambda form, *values: percent(form, values)
        self.filters["fit"] = _unformatted if self._is_exact else formats.fit
        self.binop_table["%"] = lambda a, b: percent(a, b) if isinstance(a, str) else a % b
        self.binop_table["*"] = _times
        if self._is_exact:
            self.helpers["round"] = self.filters["round"] = _round_to_counts
        if rounding is Rounding.NONE:
            for table in (self.helpers, self.filters):
                table["round"] = table["int"] = lambda value, *_, **__: value

    def wrap_str_format(self, value: Any) -> Callable[..., str] | None:
        wrapped = super().wrap_str_format(value)
        if wrapped is None or value.__name__ != "format":
            return wrapped
        if self._is_exact:
            return _unformatted
        return lambda *args, **kwargs: _Formatter(self).vformat(value.__self__, args, kwargs)

    def getitem(self, obj: Any, argument: Any) -> Any:
        return super().getitem(obj, formats.whole(argument))


def _unformatted(*values: Any, **named: Any) -> str:
    return repr((values, named))


def _round_to_counts(value: Any, precision: int = 0, *_: Any, **__: Any) -> Any:
    return value if precision else round(value)


def _parsed(
    text: str, inputs: Collection[str], rounding: Rounding
) -> tuple[_Environment, nodes.Template]:
    text = hide_solver_braces(text, inputs)
    # A line that only holds a statement leaves no blank line, which would end a card.
    text = _STATEMENT_LINE.sub(r"\1\3\2", text)
    endings = set(re.findall(r"\r\n|\r|\n", text)) or {"\n"}
    if len(endings) > 1:  # Jinja would make them all alike
        tags = r"(\{\{.*?\}\}|\{%.*?%\})|\r"
        text = re.sub(tags, lambda found: found[1] or _HIDDEN_RETURN, text, flags=re.DOTALL)
    environment = _Environment(endings.pop() if len(endings) == 1 else "\n", rounding)
    return environment, PythonParser(environment, text).parse()


@lru_cache(_MOST_COMPILED)
def _compiled(text: str, inputs: frozenset[str], rounding: Rounding) -> jinja2.Template:
    """Kept here and not in a `Template`, which is unpickled anew for each call of a worker."""
    environment, tree = _parsed(text, inputs, rounding)
    helpers = environment.helpers | carry_through_loops(tree)
    return environment.from_string(tree, helpers)


class Template:
    """A text in Jinja's syntax, checked against the names of the `inputs`."""

    def __init__(self, label: str, data: bytes, inputs: Sequence[str], encoding: str = "") -> None:
        self._label, self.data, self._encoding = label, data, encoding or encoding_of(data)
        try:
            text = self.text()
            tree = _parsed(text, inputs, Rounding.ALL)[1]
            names = meta.find_undeclared_variables(tree)
            self.used = names & set(inputs)
            _compiled(text, frozenset(self.used), Rounding.ALL)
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
                "Correct the name, or add it to inputs. If these braces are the solver's own, put "
                "them between {% raw %} and {% endraw %}."
            )
        try:
            self.fill(dict.fromkeys(inputs, 1.0), Rounding.ALL)
        except SolverError as error:
            # Other errors depend on the values, and these ones are made up.
            if isinstance(error.__cause__, jinja2.TemplateError | SecurityError | TypeError):
                raise ValueError(f"{error} Correct the template.") from None

    def text(self) -> str:
        return self.data.decode(self._encoding, "surrogateescape")

    def fill(self, values: Mapping[str, float], rounding: Rounding) -> bytes:
        try:
            text = _compiled(self.text(), frozenset(self.used), rounding).render(values)
        except Exception as error:
            raise SolverError(f"{self._label} cannot be filled in: {error}.") from error
        text = text.replace(_HIDDEN_RETURN, "\r").replace(HIDDEN_BRACE, "{")
        return text.encode(self._encoding, "surrogateescape")
