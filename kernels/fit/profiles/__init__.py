"""Each way of inverting the spectral model."""
