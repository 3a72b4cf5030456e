"""Fits of the spectral model to one species' line profiles: best fits, posteriors, and ratios of sums or of peaks."""
