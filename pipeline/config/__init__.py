"""The config: its schema, its versions, and reading and writing it."""
