"""AKSYS."""

from otak.algorithms.base import Algorithm


class AKSYS(Algorithm):
    """Not built yet."""
