"""Finding the channels that contain the line: for a whole file, and for each pixel."""
