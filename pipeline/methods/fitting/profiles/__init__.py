"""Fits of line profiles, for the hyperfine, NH3 and isotopologue methods."""
