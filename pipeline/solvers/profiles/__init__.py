"""The solvers that run on the spectral model."""
