"""A program as plain data, and its steps in NumPy."""
