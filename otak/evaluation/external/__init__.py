"""A model that is a program: it reads a deck and writes files."""
