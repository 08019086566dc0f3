"""Former names."""

from nhsurv.search._starts import rates_of

__all__ = ["rates_of"]
