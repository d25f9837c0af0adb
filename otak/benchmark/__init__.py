"""``python -m otak.benchmark`` makes every table of the manual again."""
