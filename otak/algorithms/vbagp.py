"""VbAGP."""

from otak.algorithms.base import Algorithm


class VbAGP(Algorithm):
    """Not built yet."""
