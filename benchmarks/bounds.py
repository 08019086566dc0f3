"""What the benchmarks share: each figure is held to a bound, and a script that has broken one ends with an error."""

import sys

_BROKEN = []


def at_most(work, figure, bound):
    """The word for the last column of a table."""
    if figure <= bound:
        return ""
    _BROKEN.append(work)
    return "over"


def conclude():
    sys.exit(f"Beyond their bounds: {'; '.join(_BROKEN)}." if _BROKEN else 0)
