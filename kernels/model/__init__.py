"""The spectral model: from parameters to channels and their derivatives."""
