"""A random number of independent claims."""
