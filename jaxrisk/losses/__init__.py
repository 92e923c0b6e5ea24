"""The law of a total with its split by line, and its kinds: on a grid, simulated, or scenarios."""

# These register what `Losses.from_sample`, `layer` and `shifted` build.
from jaxrisk.losses import scenarios  # noqa: F401
from jaxrisk.losses.derived import layered, shifted  # noqa: F401
