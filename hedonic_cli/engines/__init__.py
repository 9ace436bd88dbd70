"""The numerical methods. Arrays in, frozen results out; no files and no printing."""
