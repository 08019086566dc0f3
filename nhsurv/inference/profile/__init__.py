"""The extremes of an estimand over the region where the likelihood is high."""
