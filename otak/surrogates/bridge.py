"""Only pickles of the first release name this module: see `otak/_migration.py`."""

from otak._migration import __getattr__  # noqa: F401
