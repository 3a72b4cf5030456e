"""What methods are built from: shared checks, and the steps between a tile and the kernels."""
