"""Joint laws of uniform coordinates, which tie the lines of a portfolio together."""
