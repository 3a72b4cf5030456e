"""The formulas of Mangum & Shirley (2015), one at a time."""
