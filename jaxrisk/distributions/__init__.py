"""Laws of one random loss: claim counts, claim sizes and tables of values."""

# This registers what `Distribution.shifted` builds.
from jaxrisk.distributions.derived import shifted  # noqa: F401
