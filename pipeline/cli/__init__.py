"""The command line. Each command parses its options, calls the pipeline and prints the answer."""
