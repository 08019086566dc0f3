"""The stored format: every key, and the migrations.

It offers the hosts a record for each of their objects (`fitters`, `models`), and the way from a record to plain data
and back. `fits`, `formulas`, `tables` and `labels` store the parts, and `migrations` reads the older formats.
"""
