"""Making Jinja's expressions and variables mean what they do in Python."""

from typing import Any

import jinja2
from jinja2 import nodes
from jinja2.parser import Parser
from jinja2.utils import Namespace
from jinja2.visitor import NodeTransformer

_ARITHMETIC = nodes.Add, nodes.Sub, nodes.Mul, nodes.Div, nodes.FloorDiv, nodes.Mod, nodes.Pow
# In `a - b | abs`, Jinja takes that of b, and Python's precedence that of the difference.
_NUMERIC_FILTERS = {"abs", "round", "int"}
_MAKER = "_otak_namespace"  # no template uses this name
_CARRIED = "_otak_carried_"  # no name in a template starts so


class PythonParser(Parser):
    """A power binds tighter than a sign and from the right; a format takes all the arithmetic."""

    def __init__(self, environment: jinja2.Environment, source: str) -> None:
        super().__init__(environment, source)
        self._bracketed: dict[int, nodes.Node] = {}  # it holds the nodes, so no id is used again

    def parse_primary(self, *args: Any, **kwargs: Any) -> nodes.Expr:
        is_bracketed = self.stream.current.type == "lparen"
        node = super().parse_primary(*args, **kwargs)
        if is_bracketed:
            self._bracketed[id(node)] = node
        return node

    def parse_pow(self) -> nodes.Expr:
        return self.parse_filter_expr(self._signed_power())

    def _signed_power(self) -> nodes.Expr:
        token = self.stream.current
        if token.type in ("add", "sub"):
            next(self.stream)
            sign = nodes.Neg if token.type == "sub" else nodes.Pos
            return sign(self._signed_power(), lineno=token.lineno)
        base = self.parse_postfix(self.parse_primary())
        if self.stream.skip_if("pow"):
            return nodes.Pow(base, self._signed_power(), lineno=token.lineno)
        return base

    def parse_condexpr(self) -> nodes.Expr:
        """In ``a if c else b | fit(8)``, the columns are meant for a too."""
        node = super().parse_condexpr()
        if not isinstance(node, nodes.CondExpr) or id(node) in self._bracketed:
            return node
        last = node.expr2
        if isinstance(last, nodes.Filter) and self._value_field(last) and not _is_text(node.expr1):
            node.expr2, last.node = last.node, node
            return last
        return node

    def parse_math1(self) -> nodes.Expr:
        return self._formats_last(super().parse_math1())

    def _formats_last(self, node: nodes.Expr) -> nodes.Expr:
        """Turn ``2 * (t | fit(8))`` into ``(2 * t) | fit(8)``, and likewise for ``%``."""
        if isinstance(node, nodes.Concat):
            node.nodes = list(map(self._formats_last, node.nodes))
        if not isinstance(node, _ARITHMETIC) or id(node) in self._bracketed:
            return node
        left = node.left = self._formats_last(node.left)
        right = node.right = self._formats_last(node.right)
        if _is_text(left) and isinstance(node, nodes.Mod):
            return node
        if field := self._value_field(left):
            if not _is_text(right):
                node.left = getattr(left, field)
                setattr(left, field, node)
                return left
        elif (field := self._value_field(right)) and not _is_text(left):
            node.right = getattr(right, field)
            setattr(right, field, node)
            return right
        is_open = isinstance(right, nodes.Filter) and id(right) not in self._bracketed
        if is_open and (name := right.name) in _NUMERIC_FILTERS:  # type: ignore[attr-defined]
            self.fail(
                f"the filter {name} may be meant for the last term or for all: write {name}(...).",
                node.lineno,
            )
        return node

    def _value_field(self, node: nodes.Expr) -> str | None:
        """Where a format of one number holds that number, unless brackets have closed it."""
        if id(node) in self._bracketed:
            return None
        if isinstance(node, nodes.Filter) and node.name == "fit":
            return "node"
        if isinstance(node, nodes.Mod) and isinstance(node.left, nodes.Const):
            # With a separator at its end, a text is meant to be repeated.
            return "right" if _is_text(node.left) and node.left.value[-1:].isalpha() else None
        return None


def _is_text(node: nodes.Node) -> bool:
    if isinstance(node, nodes.Const):
        return isinstance(node.value, str)
    if isinstance(node, nodes.Filter):
        return node.name in ("fit", "format", "string", "join")
    if isinstance(node, nodes.Call):
        return isinstance(node.node, nodes.Getattr) and _is_text(node.node.node)
    if isinstance(node, nodes.BinExpr):
        return _is_text(node.left) or _is_text(node.right)
    return isinstance(node, nodes.Concat)


def _stored(target: nodes.Node) -> set[str]:
    return {n.name for n in (target, *target.find_all(nodes.Name)) if isinstance(n, nodes.Name)}


def _set_in(node: nodes.Node) -> set[str]:
    assignments: Any = node.find_all((nodes.Assign, nodes.AssignBlock))
    return {name for assignment in assignments for name in _stored(assignment.target)}


class _Carrier(NodeTransformer):
    """Moves the variables called `names` into the namespace `holder`, which outlives a loop."""

    def __init__(self, holder: str, names: set[str]) -> None:
        self._holder, self._names = holder, names

    def _without(self, names: set[str]) -> "_Carrier":
        return _Carrier(self._holder, self._names - names)

    def visit_Name(self, node: nodes.Name) -> nodes.Node:
        if node.name not in self._names or node.ctx == "param":
            return node
        if node.ctx == "store":
            return nodes.NSRef(self._holder, node.name)
        return nodes.Getattr(nodes.Name(self._holder, "load"), node.name, "load")

    def visit_For(self, node: nodes.For) -> nodes.Node:
        node.iter = self.visit(node.iter)
        source, node.iter = node.iter, nodes.Const(None)
        self._without(_stored(node.target)).generic_visit(node)
        node.iter = source
        return node

    def visit_Macro(self, node: nodes.Macro) -> nodes.Node:
        return self._without({arg.name for arg in node.args} | _set_in(node)).generic_visit(node)


def carry_through_loops(tree: nodes.Template) -> dict[str, Any]:
    """Let what a loop sets outlive its turn. Return the globals that the changed `tree` needs."""
    scopes: list[Any] = [tree, *tree.find_all(nodes.Macro)]
    for index, scope in reversed(list(enumerate(scopes))):
        if names := {name for loop in scope.find_all(nodes.For) for name in _set_in(loop)}:
            holder = f"{_CARRIED}{index}"
            carrier = _Carrier(holder, names)
            starts = [nodes.Keyword(name, nodes.Name(name, "load")) for name in sorted(names)]
            maker = nodes.Call(nodes.Name(_MAKER, "load"), [], starts, None, None)
            first = nodes.Assign(nodes.Name(holder, "store"), maker)
            scope.body = [first, *map(carrier.visit, scope.body)]
    tree.set_lineno(1).set_environment(tree.environment)  # type: ignore[arg-type]
    return {_MAKER: Namespace}
