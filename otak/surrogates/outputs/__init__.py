"""The worst case over many outputs, each of which is smooth."""
