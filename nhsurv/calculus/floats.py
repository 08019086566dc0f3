"""The ends of what a float holds."""

LARGEST_LOG = 709.0  # beyond it, exp overflows
SAFE_LOG = 700.0  # a log that leaves room for a few factors before it overflows or underflows
LARGEST_SCORE = 38.0  # the normal score whose tail is the smallest float
