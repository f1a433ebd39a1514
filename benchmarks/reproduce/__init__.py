"""The experiments of ``papers.py``. Each module's ``tables(runs)`` yields named tables."""
