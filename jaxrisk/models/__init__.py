"""Random vectors of losses, built from distributions."""

# These register what `grouped`, `shifted`, `scaled`, `map` and a `Mixture` of models build.
from jaxrisk.models.derived import mapped, regrouped, rescaled  # noqa: F401
from jaxrisk.models.mixture import model  # noqa: F401
