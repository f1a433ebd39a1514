"""Solvers. They see arrays only and never import MNE."""
