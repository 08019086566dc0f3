"""Formulas as graphs, their derivatives, and scalar functions that keep their precision.

It offers the rooms above:

- `expression`: symbols, operations and their exact derivatives; `program` evaluates them on arrays.
- `stable`, `exprel` and `normal`: scalar functions that are precise at both ends, each with its derivatives.
- `tails`: the tail of one of the log-concave `densities`, which are the gamma, beta and Prentice ones.
- `recording`, `rewriting` and `departures`: a user's formula as plain data, and in a form that does not cancel.
"""
