"""NestedKriging."""

from otak.algorithms.base import Algorithm


class NestedKriging(Algorithm):
    """Not built yet."""
