"""Models of a margin that are learnt from the calls: `posterior.py` has what they all offer."""
