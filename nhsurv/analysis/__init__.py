"""The public calls that take or return fits, and their printable results. Import them from `nhsurv`.

No room lies above this one. It reads arguments and labels answers; the statistics are in `inference`.

`comparison` has `compare`, and `ranking` its result. `causes` has `competing_risks`, and `competing` its result. Both
calls build their models through `_models`. `resampling` and `bayes` share `draws`, and every result prints by `tables`.
"""
