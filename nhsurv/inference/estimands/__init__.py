"""Averages and contrasts of quantities, as functions of the parameters."""
