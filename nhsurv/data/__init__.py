"""Users' columns, formulas and life tables as checked rows.

`columns` reads one column or table, in any ordinary form. Above it stand `rows`, `formulas` and `life_tables`.
"""

from nhsurv._storage import offer_old_paths

offer_old_paths(__name__)
