"""Fits with a grid of excitation models."""
