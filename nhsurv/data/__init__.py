"""Users' columns and formulas as checked rows.

To the rooms above it offers:

- `columns`: one column or table, in any ordinary form, as numbers or as a DataFrame.
- `observations`, `labels`, `spells` and `sample`: the rows' outcomes, from the user's columns to a checked `Sample`.
- `table`: `ModelRows`, the rows that a regression can fit and its designs in them.
- `formula`: a fitted `Formula`, which gives the design of new rows. `syntax` parses one, `scope` finds and keeps the
  caller's variables for it, and `namespace` evaluates its left side.
- `factor`, `coding`, `variables` and `transforms`: the parts of a `Formula`, which `storage` writes down.
- `life_table` and `population`: `LifeTable`, and the population's mortality as subjects age.
"""
