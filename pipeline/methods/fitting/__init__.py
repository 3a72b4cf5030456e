"""The steps between a tile and the kernels that fit spectra."""
