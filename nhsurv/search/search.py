"""Former names."""

from nhsurv.search._search import Search

__all__ = ["Search"]
