"""Figures from estimates and evoked responses."""
