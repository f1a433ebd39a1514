"""The public method functions and ``fit_sources``."""
