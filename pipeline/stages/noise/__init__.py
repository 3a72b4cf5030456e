"""Measuring the noise, its correlation, and the baseline or continuum under the line."""
