"""Claims that depend on their number and on each other."""
