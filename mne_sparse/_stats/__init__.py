"""Statistics over subjects: pooling them, scanning for an effect, and linear models."""
