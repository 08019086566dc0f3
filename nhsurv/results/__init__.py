"""nhsurv's own side of a fitted object, which both hosts share.

`fitted_model` has the type by which the packages above know a fit: its estimates with the user's rows. `fitted` gives
the hosts' objects their common methods. `questions`, `new_rows` and `pairing` read what those are asked,
`prediction` labels the answer, and `keywords` declares the arguments that several calls share.
"""
