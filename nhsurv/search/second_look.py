"""Former names."""

from nhsurv.search._second_look import reconsider

__all__ = ["reconsider"]
