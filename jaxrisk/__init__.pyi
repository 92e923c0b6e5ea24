# The public names. `__init__.py` reads this file, and imports each when it is first used.

from jaxrisk import plot
from jaxrisk.arrivals import intensity
from jaxrisk.arrivals.bernoulli import ExchangeableBernoulli
from jaxrisk.arrivals.discounted import Discounted
from jaxrisk.arrivals.processes import MixedPoissonProcess, PoissonProcess, RenewalProcess
from jaxrisk.arrivals.series import MarkovBernoulli, PoissonAR1, PoissonMA1
from jaxrisk.copulas.archimedean.families import AMH, Clayton, Frank, Gumbel, Joe
from jaxrisk.copulas.archimedean.trees import Archimedean, CompoundArchimedean
from jaxrisk.copulas.base import Copula
from jaxrisk.copulas.comonotone import Comonotone
from jaxrisk.copulas.elliptical.correlations import nearest_correlation
from jaxrisk.copulas.elliptical.families import Gaussian, StudentT
from jaxrisk.copulas.survival import Survival
from jaxrisk.decisions.adjustment import adjustment_coefficient
from jaxrisk.decisions.predictive import predictive
from jaxrisk.decisions.ruin import ruin_probability
from jaxrisk.decisions.sensitivities import sensitivities
from jaxrisk.decisions.stress import stress
from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.counts.classical import Binomial, NegativeBinomial, Poisson
from jaxrisk.distributions.counts.custom import CustomCount
from jaxrisk.distributions.counts.mixed_poisson import MixedPoisson
from jaxrisk.distributions.counts.modified import Logarithmic, ZeroModified
from jaxrisk.distributions.custom import parameter
from jaxrisk.distributions.derived.mixture import Mixture
from jaxrisk.distributions.derived.spliced import Spliced
from jaxrisk.distributions.derived.truncated import Truncated
from jaxrisk.distributions.severities.beta_family import Beta, InverseGamma, LogLogistic
from jaxrisk.distributions.severities.classical import Exponential, Gamma, Lognormal, Pareto
from jaxrisk.distributions.severities.custom import CustomSeverity
from jaxrisk.distributions.severities.flexible import (
    Burr,
    GeneralizedPareto,
    InverseGaussian,
    Weibull,
)
from jaxrisk.distributions.severities.from_scipy import from_scipy
from jaxrisk.distributions.severities.mixed_erlang import MixedErlang
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.engines.aggregate import aggregate
from jaxrisk.engines.closed_form import closed_form
from jaxrisk.engines.occurrence import largest_claim
from jaxrisk.engines.simulate import simulate
from jaxrisk.engines.sweep import sweep
from jaxrisk.fitting.checks.compare import compare
from jaxrisk.fitting.checks.goodness import goodness_of_fit
from jaxrisk.fitting.fit import fit, loglik
from jaxrisk.fitting.ranks.find_tree import find_tree
from jaxrisk.fitting.ranks.table import ranks
from jaxrisk.fitting.result import Fit
from jaxrisk.lattice.grid import Grid, discretize
from jaxrisk.losses.base import Losses
from jaxrisk.models.base import Model
from jaxrisk.models.claims.claims import Claims
from jaxrisk.models.collective.model import Collective
from jaxrisk.models.compound.model import Compound
from jaxrisk.models.events.event_table import EventTable
from jaxrisk.models.events.year_table import YearTable
from jaxrisk.models.portfolio.model import Portfolio
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.models.reinsurance.terms import Layer, Retained
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.numerics.accuracy import AccuracyWarning
from jaxrisk.risk.allocation import allocate
from jaxrisk.risk.base import Measure, capital
from jaxrisk.risk.calibration import calibrate
from jaxrisk.risk.distortions import Distortion, DualPower, ProportionalHazard, Wang
from jaxrisk.risk.entropic import Entropic, EVaR
from jaxrisk.risk.errors import bounds, standard_error
from jaxrisk.risk.measures import Cantelli, Mean, StdDev, TVaR, VaR
from jaxrisk.risk.rearrangement import best_var, worst_var
from jaxrisk.risk.report import report
from jaxrisk.storage.files import load, save

__all__ = [
    "AMH",
    "AccuracyWarning",
    "Archimedean",
    "Beta",
    "Binomial",
    "Burr",
    "Cantelli",
    "Claims",
    "Clayton",
    "Collective",
    "Comonotone",
    "Compound",
    "CompoundArchimedean",
    "Copula",
    "CustomCount",
    "CustomSeverity",
    "Discounted",
    "Discrete",
    "Distortion",
    "Distribution",
    "DualPower",
    "EVaR",
    "Entropic",
    "EventTable",
    "ExchangeableBernoulli",
    "Exponential",
    "Fit",
    "Frank",
    "Gamma",
    "Gaussian",
    "GeneralizedPareto",
    "Grid",
    "Gumbel",
    "InverseGamma",
    "InverseGaussian",
    "Joe",
    "Layer",
    "LogLogistic",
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
    "Reinsured",
    "RenewalProcess",
    "Retained",
    "Spliced",
    "StdDev",
    "StudentT",
    "Survival",
    "TVaR",
    "Treaty",
    "Truncated",
    "VaR",
    "Wang",
    "Weibull",
    "YearTable",
    "ZeroModified",
    "adjustment_coefficient",
    "aggregate",
    "allocate",
    "best_var",
    "bounds",
    "calibrate",
    "capital",
    "closed_form",
    "compare",
    "discretize",
    "find_tree",
    "fit",
    "from_scipy",
    "goodness_of_fit",
    "intensity",
    "largest_claim",
    "load",
    "loglik",
    "nearest_correlation",
    "parameter",
    "plot",
    "predictive",
    "ranks",
    "report",
    "ruin_probability",
    "save",
    "sensitivities",
    "simulate",
    "standard_error",
    "stress",
    "sweep",
    "worst_var",
]
