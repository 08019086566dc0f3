"""The public calls that take or return fits, and their results. Import the calls from `nhsurv`."""
