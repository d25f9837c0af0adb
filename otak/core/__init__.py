"""Learning a solver's responses, and answering for any law and formula from its calls."""
