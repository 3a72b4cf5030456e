"""Linear algebra, least squares, interpolation and statistics. No astronomy."""
