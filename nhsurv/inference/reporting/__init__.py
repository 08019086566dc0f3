"""What a summary says."""
