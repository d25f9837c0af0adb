"""AKSS."""

from otak.algorithms.base import Algorithm


class AKSS(Algorithm):
    """Not built yet."""
