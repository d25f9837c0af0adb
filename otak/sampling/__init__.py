"""Weighted populations and designs in the standard space."""
