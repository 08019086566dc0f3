"""Model-free curves."""
