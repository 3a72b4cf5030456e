"""Build a species from its spectroscopic constants."""
