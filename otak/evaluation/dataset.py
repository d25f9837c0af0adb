"""What a surrogate learns from."""

from dataclasses import dataclass, replace

from otak._types import Array
from otak.problem.problem import Component


@dataclass(frozen=True, eq=False)
class Dataset:
    """The calls that gave a value of one `component`: a row each, in the order in which they ended.

    A call is known by its row and not by its point, so two rows may share a point.
    """

    component: Component
    """Which model was called, and which of its outputs is read."""
    x: Array
    """The physical inputs."""
    y: Array
    """All the outputs of the model."""
    u: Array
    """The inputs in the standard space."""
    g: Array
    """The margins, which are at most 0 where the component fails."""
    slopes: Array | None = None
    """If gradients are in use, those of the margins by `u`; NaN for a call that has none."""

    def __len__(self) -> int:
        return len(self.g)

    def __getitem__(self, rows: Array | slice) -> "Dataset":
        columns = {name: getattr(self, name) for name in ("x", "y", "u", "g", "slopes")}
        return replace(self, **{n: own[rows] for n, own in columns.items() if own is not None})
