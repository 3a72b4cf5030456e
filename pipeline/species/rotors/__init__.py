"""A species from its constants."""
