"""From a fit: predictions, intervals, residuals, tests and resampling.

Each folder has one job, and docs/contributing.md lists them in order. They share `permits`, which says what a fit may
be used for, and `parallel`, for long work.
"""
