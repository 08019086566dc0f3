"""Users' columns, formulas and life tables as checked rows.

`columns` reads one column or table, in any ordinary form. Above it stand `rows`, `formulas` and `life_tables`.
"""
