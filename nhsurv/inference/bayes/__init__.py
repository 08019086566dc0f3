"""The posterior: its priors, its density and its sampler."""
