"""Former names."""

from nhsurv.search.effort import RIVAL_MARGIN, Effort

__all__ = ["RIVAL_MARGIN", "Effort"]
