"""From the calls made to a probability and its error."""
