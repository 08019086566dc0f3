"""Formulas as graphs, their derivatives, and scalar functions that keep their precision."""
