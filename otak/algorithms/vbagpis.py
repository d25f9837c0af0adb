"""VbAGPIS."""

from otak.algorithms.base import Algorithm


class VbAGPIS(Algorithm):
    """Not built yet."""
