"""Each paper's algorithm and nothing else, and the papers' baselines."""
