"""nhsurv as statsmodels models."""
