"""The result of a fit, its table and its file."""
