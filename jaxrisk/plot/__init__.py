"""Pictures of losses, copulas and fits. Each takes or makes Matplotlib axes, and returns them.

Matplotlib comes with the `plot` extra.
"""

from jaxrisk.plot.dependence import pairs, tree
from jaxrisk.plot.lines import allocation, conditional_means, waterfall
from jaxrisk.plot.samples import copula, qq
from jaxrisk.plot.tails import hill, mean_excess
from jaxrisk.plot.tornado import sensitivities
from jaxrisk.plot.total import density, exceedance

__all__ = [
    "allocation",
    "conditional_means",
    "copula",
    "density",
    "exceedance",
    "hill",
    "mean_excess",
    "pairs",
    "qq",
    "sensitivities",
    "tree",
    "waterfall",
]
