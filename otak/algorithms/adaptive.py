"""AdaptiveReliability."""

from otak.algorithms.base import Algorithm


class AdaptiveReliability(Algorithm):
    """Not built yet."""
