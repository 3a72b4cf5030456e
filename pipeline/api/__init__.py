"""The functions that `coldens` exports to Python."""
