"""A file per command: options in, one job called, the result printed."""
