"""Simulated EEG with known sources, from another head than the solvers are given."""
