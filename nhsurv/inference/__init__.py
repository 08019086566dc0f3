"""From a fit: predictions, residuals, tests, comparison, resampling, the posterior. Internal."""
