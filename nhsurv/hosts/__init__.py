"""The adapters that translate each host's calls and names. Import their classes from `nhsurv`."""
