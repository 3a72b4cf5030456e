"""Our extensions of Numba. They make kernels quick to compile, load and run, and they use its internals."""
