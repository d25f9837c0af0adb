"""AKIS."""

from otak.algorithms.base import Algorithm


class AKIS(Algorithm):
    """Not built yet."""
