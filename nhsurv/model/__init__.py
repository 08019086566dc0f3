"""What is fitted, and its one likelihood.

The packages above use:

- `options` and `assembly`: from a host's arguments to a `Specification` and a `Sample`.
- `specification`, `blocks` and `designs`: the model, its covariates, and those of new rows.
- `layout` and `entry`: where each parameter lies in the model's vector, and what it is called.
- `coordinates` and `groups`: the parameters and the rows as the optimiser takes them.
- `objective`: what a fit maximises, which is the likelihood of its rows plus extra terms.
- `penalty` and `contributions`: a penalty's weights, and the likelihood row by row.
- `exposure`, `distances` and `absorption`: cumulative exposure, other estimators, and what takes up a factor on H.
"""
