"""The rows' outcomes, from the user's columns to a checked `Sample`."""
