"""Column densities from integrated intensities and peaks."""
