"""The fallback: kernels compiled through Numba's documented interface alone."""
