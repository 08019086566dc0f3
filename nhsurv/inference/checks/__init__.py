"""Does the model fit? Residuals, tests, criteria, and fitted curves beside the data's."""
