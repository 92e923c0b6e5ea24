"""A random number of claims, which depend on that number and on each other."""

from collections.abc import Callable
from functools import partial
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.copulas.archimedean.edge import Edge, Law
from jaxrisk.copulas.archimedean.generator import Generator
from jaxrisk.copulas.archimedean.node import Node
from jaxrisk.copulas.archimedean.trees import as_generator, check_compound
from jaxrisk.distributions.base import WithDensity
from jaxrisk.distributions.capability import NeedsSimulation
from jaxrisk.distributions.counts.base import Countable
from jaxrisk.distributions.loss import MAX_DRAWS, ClaimChange, ExactLoss, WithClaims
from jaxrisk.distributions.printable import with_fields
from jaxrisk.distributions.scores import amounts_of, chances_of
from jaxrisk.lattice.form import GridForm, Rule
from jaxrisk.models.base import ExactModel
from jaxrisk.models.claims.claims import Claims
from jaxrisk.models.claims.layout import Ragged
from jaxrisk.models.collective.density import Density
from jaxrisk.models.collective.grid_form import collective_form
from jaxrisk.models.collective.moments import CollectiveMoments
from jaxrisk.models.collective.sampling import Policies, PolicySampler, count_levels, draw_amounts
from jaxrisk.models.collective.scores import PolicyScores
from jaxrisk.models.compound.model import Compound
from jaxrisk.models.derived.exact_scaling import exactly_scaled
from jaxrisk.models.lines import Factors
from jaxrisk.models.years.plans import Ask, Plan, Planned
from jaxrisk.numerics.accuracy import Figure, compiled, worst
from jaxrisk.numerics.checks import POSITIVE, Numbers, as_rows, as_whole
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.random.streams import Stream, as_key
from jaxrisk.numerics.special.logspace import Tails
from jaxrisk.numerics.tracing import checked, is_below, value_of
from jaxrisk.programs import compiled_stage, remembered, stage

# Nearer to independence a frailty is all but constant, and its draws show no slope.
_SCORED_FROM = {"floor": 1e-8}


@final
class Collective(Planned, ExactModel, WithClaims):
    """The sum of a policy's claims, when a copula ties their number and their amounts.

    S = X_1 + ... + X_N, where (N, X_1, X_2, ...) has an Archimedean copula.

    See Cossette, Marceau and Mtalai (2019). The claims that occur are a biased sample of
    `severity`, so the mean is not the mean count times the mean claim.

    Args:
        count: the law of the number of claims.
        severity: the continuous law that each claim has before the count is known.
        outer: the generator that joins the count and all the claims.
        inner: if given, the claims are under one more frailty, as in `CompoundArchimedean`.
        flip_count: whether many claims go with small ones, and not with large ones.

    >>> from jaxrisk import Clayton, Collective, Exponential, Poisson
    >>> print(f"{Collective(Poisson(2), Exponential(0.01), Clayton(0)).mean():.2f}")
    200.00
    """

    count: Countable
    severity: WithDensity
    outer: Generator = eqx.field(metadata=_SCORED_FROM)
    inner: Generator | None = eqx.field(metadata=_SCORED_FROM)
    flip_count: bool = eqx.field(static=True)
    _moments: CollectiveMoments | None

    def __init__(
        self,
        count: Countable,
        severity: WithDensity,
        outer: Generator,
        inner: Generator | None = None,
        flip_count: bool = False,
    ) -> None:
        if not isinstance(count, Countable):
            raise TypeError(
                f"Collective's count must be a law such as Poisson(3), got {count!r:.80}"
            )
        if not isinstance(severity, WithDensity) or severity._has_point_masses():
            raise TypeError(f"Collective's severity must be a continuous law, got {severity!r:.80}")
        self.count, self.severity = count._as_count(), severity
        self.outer = _with_frailty("outer", outer)
        self.inner = None if inner is None else _with_frailty("inner", inner)
        if inner is not None:
            check_compound(outer, inner, f"the inner generator {inner!r}")
        self.flip_count, self._moments = bool(flip_count), None

    def logpdf(self, claims: Claims) -> Array:
        """For each policy, the log of the joint density of its count and its amounts."""
        if not isinstance(claims, Claims):
            raise TypeError(f"claims must be Claims, as from Claims.from_lists, got {claims!r:.80}")
        return _logpdf(self, claims._layout.ragged)[claims._layout.places]

    def sample_claims(self, key: Array, policies: int, exposure: Numbers | None = None) -> Claims:
        """The claims of independent policies. Their number is random, so this cannot be traced."""
        key, policies = as_key(key), as_whole("policies", policies, 1, MAX_DRAWS)
        exposure = None if exposure is None else as_rows("exposure", exposure, policies, POSITIVE)
        sampler = _sampler(self)
        log_root, tails, stream = _draw_levels(sampler.root, self.flip_count, key, policies)
        counts = _counts_at(sampler.count if exposure is None else self.count, tails, exposure)
        counts = value_of(
            counts, "sample_claims cannot run under jit or vmap, as its size is random"
        )
        if np.isnan(counts).any():
            raise ValueError(
                f"{self.count!r} cannot have the exposure at row {np.isnan(counts).argmax()}"
            )
        amounts = draw_amounts(sampler, np.asarray(log_root), counts.astype(int), stream)
        return Claims(counts, np.maximum(amounts, np.finfo(float).tiny), exposure)

    def _edges(self) -> tuple[Edge, Edge | None]:
        inner = None if self.inner is None else Edge.compound(self.inner, self.outer)
        return Edge.root(self.outer), inner

    def _tree(self) -> Node:
        """The copula of the count, as column 0, and one claim."""
        root, inner = self._edges()
        if inner is None:
            return Node(root, Law(self.outer), jnp.arange(2), Stacks.of([]), 2)
        claims = Node(inner, Law(self.outer, (inner,)), jnp.ones(1, int), Stacks.of([]), 1)
        return Node(root, Law(self.outer), jnp.zeros(1, int), Stacks.of([claims]), 2)

    def _density(self, ragged: Ragged) -> Density:
        counts = ragged.kind_counts - np.array([[0], [1]])
        ends = self.count._at_exposures("_log_tails", counts, ragged.kind_exposures)
        none = jnp.zeros(1 if ragged.idle_exposures is None else len(ragged.idle_exposures))
        idle = self.count._at_exposures("_logpmf", none, ragged.idle_exposures)
        return Density.of(self.severity, *self._edges(), ends, self.flip_count, idle)

    def _joined(self) -> CollectiveMoments:
        return self._moments or _moments(self).trimmed()

    def _prepared(self, for_mean: bool = False) -> "Collective":
        return with_fields(self, _moments=self._joined())

    def _means(self) -> Array:
        return self._joined().mean_and_variance[:1]

    def _cov(self) -> Array:
        return self._joined().mean_and_variance[None, 1:]

    def _joint_cgf(self, t: Array) -> Figure:
        return self._joined().cgf(t[0])

    def _doubt_of_cumulant(self, order: int) -> ArrayLike:
        return worst(super()._doubt_of_cumulant(order), self._joined().doubt())

    def _is_costly(self) -> bool:
        return True

    def _over_claims(self, read: Callable[[ExactLoss], Array]) -> Array:
        return read(Compound(self.count, self.severity))

    def _tail_index(self) -> Array:
        of_claims = jnp.where(self.count._mean() > 0, self.severity._tail_index(), jnp.inf)
        return jnp.minimum(of_claims, self.count._tail_index())

    def _map_claims(self, change: ClaimChange, independent: bool) -> "Collective":
        if independent:
            raise NeedsSimulation(
                "a Collective's claims depend on each other, so this has no exact law; "
                "use simulate(model, key, paths), or sample_claims"
            )
        return with_fields(self, severity=change(self.severity, False), _moments=None)

    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        return collective_form(
            self._tree(), self.count, self.flip_count, self.severity, step, size, rule
        )

    def _policy_sampler(self) -> PolicySampler:
        model, chances = amounts_of(self), chances_of(self)
        count, severity = model.count._for_quantiles(), model.severity._for_quantiles()
        scores = chances and PolicyScores.of(*chances._edges(), chances.count, self.severity)
        return PolicySampler(*model._edges(), count, severity, scores, self.flip_count)

    def _draws_per_path(self) -> Array:
        return 4 * (1 + self.count._mean())

    def _scaled_lines(self, factors: Factors) -> "Collective":
        return with_fields(self, severity=exactly_scaled(self.severity, factors), _moments=None)

    def _plan(self, ask: Ask) -> Plan:
        return ask.plan([0], partial(Policies, self))


@remembered
@stage
def _moments(model: Collective) -> CollectiveMoments:
    return CollectiveMoments.of(model._tree(), model.count, model.flip_count, model.severity)


def _with_frailty(role: str, x: object) -> Generator:
    generator = as_generator(f"Collective's {role}", x)
    return checked(
        generator,
        is_below(generator.theta, 0),
        lambda _: (
            f"Collective's {role} theta must not be negative, got {generator!r}; "
            "flip_count=True makes many claims go with small ones"
        ),
    )


_logpdf = compiled(lambda model, ragged: Figure(model._density(ragged).logs(ragged)))


_sampler = stage(lambda model: model._policy_sampler(), runs="once")


@compiled_stage
def _draw_levels(root: Edge, flip: bool, key: Array, policies: int) -> tuple[Array, Tails, Stream]:
    stream = Stream.from_key(key)
    return *count_levels(root, flip, stream.branch(0), policies), stream.branch(1)


@stage
def _counts_at(count: Any, tails: Tails, exposure: Array | None) -> Array:
    if exposure is None:
        return count._quantile(*tails)
    quantile = lambda factor, *tails: (
        (law := count._exposed(factor))._quantile(*tails) + 0 * law._mean()
    )
    return jax.vmap(quantile)(exposure, *tails)
