"""Identifying the lines and hyperfine groups that a file contains."""
