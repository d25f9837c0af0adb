"""Support vector regression."""

from otak._migration import SVR, AveragedSVR, ProductKernel  # noqa: F401 (old pickles name them)
