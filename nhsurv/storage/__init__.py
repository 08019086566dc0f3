"""The stored format: every key, and the migrations."""
