"""The spectral model, and each way from measurements to N."""
