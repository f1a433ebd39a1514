"""The ``fit_*`` functions. Each observes its data, and hands them to ``pipeline.fit``."""
