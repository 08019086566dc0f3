"""Find the peaks of a likelihood."""
