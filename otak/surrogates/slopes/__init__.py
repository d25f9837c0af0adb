"""Surrogates that learn from the gradient of each call as well as its value."""
