"""A random number of independent claims."""

# This registers `for_draws`.
from jaxrisk.models.compound import tabled  # noqa: F401
