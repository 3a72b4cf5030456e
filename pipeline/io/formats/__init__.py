"""The readers of each file format, and of objects in memory."""
