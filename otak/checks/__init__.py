"""Calls that try to refute an answer before it is given; `suite.py` lists them."""
