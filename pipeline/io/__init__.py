"""Reading any input as a `Cube`, and bringing it to another grid or beam."""
