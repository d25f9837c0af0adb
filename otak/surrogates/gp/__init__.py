"""Gaussian processes of one smooth margin, and the choice of their form."""
