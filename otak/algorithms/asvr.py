"""ASVR."""

from otak.algorithms.base import Algorithm


class ASVR(Algorithm):
    """Not built yet."""
