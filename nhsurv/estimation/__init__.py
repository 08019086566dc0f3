"""Checked data → one likelihood → the optimiser → an immutable fit. Internal: the hosts are the way in."""
