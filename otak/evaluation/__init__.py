"""The only code that calls the user's model."""
