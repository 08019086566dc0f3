"""An estimate with its limits."""
