"""The published methods, followed by this package's subset search and restarts."""
