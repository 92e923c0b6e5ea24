"""The law of a total with its split by line, and its kinds: on a grid, simulated, or scenarios."""

# This registers what `Losses.from_sample` builds.
from jaxrisk.losses import scenarios  # noqa: F401
