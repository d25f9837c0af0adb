"""What every group of an algorithm's settings can rely on."""

from typing import Any

from otak.engine.loop import Loop
from otak.inference.settings import Settings
from otak.problem.problem import Problem


class Configurable:
    """The holder of a `Loop` and its `Settings`."""

    _loop: Loop
    _settings: Settings
    _dimension: int
    _takes_systems = False
    _is_default = False
    """Whether it is the default method, which alone takes noise, gradients and a coarse model."""

    @property
    def _problem(self) -> Problem:
        return self._loop.study.problem

    def _set(self, name: str, value: Any, restart: bool = True) -> None:
        """A limit changes nothing that the method has computed, and needs no `restart`."""
        self._settings.given[name] = value
        if restart:
            self._loop.restart()
