"""Results and their graphs."""
