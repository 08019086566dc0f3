"""Users' columns and formulas as checked rows."""
