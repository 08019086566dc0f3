"""What the benchmarks share: each figure is held to a bound, and a script that has broken one ends with an error."""

import sys
import tracemalloc

_BROKEN = []


def at_most(work, figure, bound):
    """The word for the last column of a table."""
    if figure <= bound:
        return ""
    _BROKEN.append(work)
    return "over"


def peak_bytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def conclude():
    sys.exit(f"Beyond their bounds: {'; '.join(_BROKEN)}." if _BROKEN else 0)
