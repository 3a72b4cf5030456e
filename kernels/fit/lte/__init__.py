"""Fits of whole bands: all lines of several species in LTE, among lines that none of them explains."""
