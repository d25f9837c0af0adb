"""AKMIS."""

from otak.algorithms.base import Algorithm


class AKMIS(Algorithm):
    """Not built yet."""
