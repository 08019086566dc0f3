"""The public calls that take or return fits. Import them from `nhsurv`.

Each module is named for its call, and holds the call and its result. It reads arguments and labels answers; the
statistics are in `inference`.
"""
