"""What a law predicts, with derivatives.

A quantity is one entry of `records`: how it follows from a law, and which of the `scales` it has. A law is a
`lifetime`: a family's own, a `waning` one, one along a `schedule`, the `first_failure` of several, or `all_cause`. A
`query` asks for a quantity at some times, and a `question` asks it about a `cohort` of rows under some fits. A forecast
asks about a `fleet`, or for its `renewals`.
"""

from nhsurv.storage.old_paths import finder

__getattr__ = finder(__name__)  # pickles of format 2 name a class here
