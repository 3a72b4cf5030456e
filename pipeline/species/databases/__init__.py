"""JPL, CDMS and LAMDA: finding a species in them, and keeping its files."""
