# The public names. `__init__.py` reads this file, and imports each when it is first used.

from jaxrisk import plot
from jaxrisk.arrivals import intensity
from jaxrisk.arrivals.bernoulli import ExchangeableBernoulli
from jaxrisk.arrivals.discounted import Discounted
from jaxrisk.arrivals.processes import MixedPoissonProcess, PoissonProcess, RenewalProcess
from jaxrisk.arrivals.series import MarkovBernoulli, PoissonAR1, PoissonMA1
from jaxrisk.copulas.archimedean import Archimedean, CompoundArchimedean
from jaxrisk.copulas.base import Copula
from jaxrisk.copulas.elliptical import Gaussian, StudentT
from jaxrisk.copulas.families import AMH, Clayton, Frank, Gumbel, Joe
from jaxrisk.copulas.survival import Survival
from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.combinators import Mixture, Spliced
from jaxrisk.distributions.counts import Binomial, NegativeBinomial, Poisson
from jaxrisk.distributions.discrete import Discrete
from jaxrisk.distributions.from_scipy import from_scipy
from jaxrisk.distributions.mixed_erlang import MixedErlang
from jaxrisk.distributions.mixed_poisson import MixedPoisson
from jaxrisk.distributions.modified_counts import Logarithmic, ZeroModified
from jaxrisk.distributions.severities import Exponential, Gamma, Lognormal, Pareto
from jaxrisk.distributions.tail_severities import Burr, GeneralizedPareto, InverseGaussian, Weibull
from jaxrisk.engines.aggregate import aggregate
from jaxrisk.engines.closed_form import closed_form
from jaxrisk.engines.losses import Losses
from jaxrisk.engines.simulate import simulate
from jaxrisk.engines.sweep import sweep
from jaxrisk.fitting.fit import fit, loglik
from jaxrisk.fitting.result import Fit
from jaxrisk.lattice.grid import Grid, discretize
from jaxrisk.models.base import Model
from jaxrisk.models.claims import Claims
from jaxrisk.models.collective import Collective
from jaxrisk.models.compound import Compound
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.terms import Layer, Retained
from jaxrisk.numerics.accuracy import AccuracyWarning
from jaxrisk.risk.allocation import allocate
from jaxrisk.risk.base import Measure, capital
from jaxrisk.risk.distortions import Distortion, DualPower, ProportionalHazard, Wang
from jaxrisk.risk.entropic import Entropic, EVaR
from jaxrisk.risk.errors import bounds, standard_error
from jaxrisk.risk.measures import Cantelli, Mean, StdDev, TVaR, VaR
from jaxrisk.risk.report import report

__all__ = [
    "AMH",
    "AccuracyWarning",
    "Archimedean",
    "Binomial",
    "Burr",
    "Cantelli",
    "Claims",
    "Clayton",
    "Collective",
    "Compound",
    "CompoundArchimedean",
    "Copula",
    "Discounted",
    "Discrete",
    "Distortion",
    "Distribution",
    "DualPower",
    "EVaR",
    "Entropic",
    "ExchangeableBernoulli",
    "Exponential",
    "Fit",
    "Frank",
    "Gamma",
    "Gaussian",
    "GeneralizedPareto",
    "Grid",
    "Gumbel",
    "InverseGaussian",
    "Joe",
    "Layer",
    "Logarithmic",
    "Lognormal",
    "Losses",
    "MarkovBernoulli",
    "Mean",
    "Measure",
    "MixedErlang",
    "MixedPoisson",
    "MixedPoissonProcess",
    "Mixture",
    "Model",
    "NegativeBinomial",
    "Pareto",
    "Poisson",
    "PoissonAR1",
    "PoissonMA1",
    "PoissonProcess",
    "Portfolio",
    "ProportionalHazard",
    "RenewalProcess",
    "Retained",
    "Spliced",
    "StdDev",
    "StudentT",
    "Survival",
    "TVaR",
    "VaR",
    "Wang",
    "Weibull",
    "ZeroModified",
    "aggregate",
    "allocate",
    "bounds",
    "capital",
    "closed_form",
    "discretize",
    "fit",
    "from_scipy",
    "intensity",
    "loglik",
    "plot",
    "report",
    "simulate",
    "standard_error",
    "sweep",
]
