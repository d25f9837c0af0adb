"""What the default method can be asked: a probability, a quantile or a curve."""
