"""One reader for every kind of file, and the parsing of what is in its cells."""
