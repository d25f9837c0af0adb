"""One loop, and one short file for each method."""
