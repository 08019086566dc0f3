"""nhsurv as lifelines fitters."""
