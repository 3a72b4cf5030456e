"""A finished result: its provenance and FITS maps, and the totals, ratios and tables made from them."""
