"""Molecules and their transitions, from built-in constants or from catalogues."""
