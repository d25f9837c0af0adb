"""One module for each table; each has a function ``main(options)``."""
