"""Margins with kinks or jumps, learnt as the least or the largest of a few smooth pieces."""
