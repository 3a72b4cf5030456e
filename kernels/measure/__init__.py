"""From samples to noise, baselines, signal and moments."""
