"""nhsurv's own side of a fitted object, which both hosts share: its rows, its predictions and their keywords."""
