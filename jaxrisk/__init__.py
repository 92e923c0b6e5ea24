"""The law of a total of losses, its capital and its split by line, on JAX.

Importing jaxrisk turns on JAX's 64-bit mode, unless JAX_ENABLE_X64 is set.
"""

import os

import jax

from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.counts import Binomial, NegativeBinomial, Poisson
from jaxrisk.distributions.discrete import Discrete
from jaxrisk.distributions.severities import Exponential, Gamma, Lognormal, Pareto
from jaxrisk.engines.aggregate import aggregate
from jaxrisk.engines.losses import Losses
from jaxrisk.engines.simulate import simulate
from jaxrisk.lattice.grid import Grid, discretize
from jaxrisk.models.base import Model
from jaxrisk.models.compound import Compound
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.numerics.accuracy import AccuracyWarning
from jaxrisk.risk.allocation import allocate
from jaxrisk.risk.base import Measure, capital
from jaxrisk.risk.distortions import Distortion, DualPower, ProportionalHazard, Wang
from jaxrisk.risk.entropic import Entropic, EVaR
from jaxrisk.risk.errors import bounds, standard_error
from jaxrisk.risk.measures import Cantelli, Mean, StdDev, TVaR, VaR

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__all__ = [
    "AccuracyWarning",
    "Binomial",
    "Cantelli",
    "Compound",
    "Discrete",
    "Distortion",
    "Distribution",
    "DualPower",
    "EVaR",
    "Entropic",
    "Exponential",
    "Gamma",
    "Grid",
    "Lognormal",
    "Losses",
    "Mean",
    "Measure",
    "Model",
    "NegativeBinomial",
    "Pareto",
    "Poisson",
    "Portfolio",
    "ProportionalHazard",
    "StdDev",
    "TVaR",
    "VaR",
    "Wang",
    "aggregate",
    "allocate",
    "bounds",
    "capital",
    "discretize",
    "simulate",
    "standard_error",
]
