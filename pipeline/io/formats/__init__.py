"""One reader for each kind of file. Each gives a FITS-like header and an array."""
