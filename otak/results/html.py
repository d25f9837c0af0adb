"""Tables for notebooks. Every text is escaped: names and messages come from the user."""

from collections.abc import Iterable
from html import escape
from typing import Any

from otak.problem.problem import Problem


def html_table(title: str, rows: Iterable[tuple[str, str]]) -> str:
    left = 'style="text-align: left"'
    body = "".join(
        f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(value)}</td></tr>"
        for name, value in rows
    )
    return f"<table><caption {left}><b>{escape(title)}</b></caption>{body}</table>"


def problem_rows(problem: Problem) -> list[tuple[str, str]]:
    return [("inputs", ", ".join(problem.input_names)), ("failure", problem_text(problem))]


def problem_text(problem: Problem) -> str:
    """The event in words, such as ``a > 3 or (b > 2 and c > 2)``."""

    def text(member: Any, nested: bool) -> str:
        if isinstance(member, int):
            limit = problem.limits[member]
            read = problem.components[limit.component]
            if read.envelope:
                return f"any of {len(read.envelope.limited)} outputs leaves its limits"
            operator = ("<" if limit.sign * read.sign > 0 else ">") + ("" if limit.strict else "=")
            return f"{read.name} {operator} {read.threshold + read.sign * limit.offset:.8g}"
        words = (" or " if member.union else " and ").join(text(m, True) for m in member.members)
        return f"({words})" if nested and len(member.members) > 1 else words

    return text(problem.gate, False)
