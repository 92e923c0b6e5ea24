"""Random vectors of losses, built from distributions."""

# These register what `Model.grouped`, `shifted`, `scaled` and `map` build.
from jaxrisk.models.derived import mapped, regrouped, rescaled  # noqa: F401
