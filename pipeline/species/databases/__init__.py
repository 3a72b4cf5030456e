"""Find a species in JPL, CDMS or LAMDA, and download its files."""
