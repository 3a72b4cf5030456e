"""Kernels that measure a cube's noise, baselines, line windows and moments."""
