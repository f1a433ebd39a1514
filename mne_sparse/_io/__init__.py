"""Recordings, events and electrode files."""
