"""The law of a total with its split by line, and its kinds: on a grid, simulated, or scenarios."""

# These register what `Losses.from_sample` and `Losses.layer` build.
from jaxrisk.losses import layered, scenarios  # noqa: F401
