"""Formulas as graphs, their derivatives, and scalar functions that keep their precision.

The packages above use:

- `expression`: symbols, operations and their exact derivatives; `program` evaluates them on arrays.
- `jets`: values with their gradients and Hessians. `floats`: the range of a float's log.
- `stable`, `exprel` and `normal`: scalar functions that are precise at both ends, each with its derivatives.
- `tails`: the tail of one of the log-concave `densities`, which are the gamma, beta and Prentice ones.
- `recording`, `rewriting` and `departures`: a user's formula as plain data, and in a form that does not cancel.
"""
