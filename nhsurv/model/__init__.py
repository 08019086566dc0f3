"""What is fitted, and its one likelihood."""
