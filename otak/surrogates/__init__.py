"""Kriging, support vector regression and the compiled kernels."""
