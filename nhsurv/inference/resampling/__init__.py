"""Simulate data, and fit the model again."""
