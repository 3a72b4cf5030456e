"""What needs collision rates."""
