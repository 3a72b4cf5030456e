"""Whole runs, from a config to a published directory, one at a time or in batches."""
