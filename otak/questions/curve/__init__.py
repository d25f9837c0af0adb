"""The probability against a swept input, from its value at some nodes."""
