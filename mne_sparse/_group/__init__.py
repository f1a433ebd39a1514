"""Studies of many subjects."""
