"""From a fit: predictions, intervals, residuals, tests and resampling.

The rooms above use:

- Predictions: `quantities` and `predictions` say what and for whom; `estimates` is the one routine for values and
  intervals. `all_cause`, `incidence`, `mixture` and `forecast` build on it.
- Parameters: `parameters`, `profile` and `frailties`.
- Summaries: `notes`, `description`, `criteria`, `concordance` and `null_model`.
- Checks: `residuals`, `nonparametric`, `overlay`, `smoothing`, `goodness`, `inspection` and `nested`.
- Resampling: `simulate`, `replicates`, `bootstrap`, `posterior`, `study` and `parallel`.
- `refusals`: what a fit cannot be used for. `progress`: the counter that a slow profile shows.
"""
