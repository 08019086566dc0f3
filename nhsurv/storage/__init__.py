"""The stored format of fits, and the migrations of everything that is stored.

It offers the hosts a record for each of their objects (`fitters`, `models`), and the way from a record to plain data
and back. `fits`, `formulas` and `tables` store the parts, through `codec`, and `without_rows` strips them for
`remove_data`. `migrations`, `old_formulas`, `old_objects` and `old_paths` read the older formats.

The result of an analysis has its keys beside its class, in `store` and `restore`.
"""
