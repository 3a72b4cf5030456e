"""N from integrated intensities and peaks."""
