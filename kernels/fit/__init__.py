"""Fitting spectra: line profiles, whole bands in LTE, and grids of non-LTE models."""
