"""The machinery behind `jit.py`. Only this folder touches the inside of Numba."""
