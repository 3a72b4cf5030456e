"""What method `lte` is made of."""
