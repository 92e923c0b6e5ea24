"""A total of very many claims, drawn from its table where no treaty needs the single claims."""

from contextlib import nullcontext
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrisk.distributions.base import Quantiles, ScoredMargin, WithDensity
from jaxrisk.distributions.counts.base import Countable
from jaxrisk.distributions.counts.classical import Poisson
from jaxrisk.distributions.importance_sampling import Proposed, TailProposal, TailSampler
from jaxrisk.distributions.loss import Sampler
from jaxrisk.distributions.printable import with_fields
from jaxrisk.distributions.scores import note_slope
from jaxrisk.models.base import Model, draw_one_line, for_draws
from jaxrisk.models.compound.draws import OneCount
from jaxrisk.models.compound.model import Compound
from jaxrisk.models.margins import margin_for_draws
from jaxrisk.models.mixture.model import ModelMixture
from jaxrisk.models.years.plans import Ask, plan_of
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.tracing import as_known, nodes_of
from jaxrisk.programs import is_concrete, is_staging, remembered, stage

MANY = 1000  # claims a path. With fewer, the table seldom repays its first call


@for_draws.register
def _(model: Model) -> Model:
    return _with_tabled_totals(model) or model


@remembered
def _with_tabled_totals(model: Model) -> Model | None:
    if isinstance(model, ModelMixture) and model._is_stacked and is_concrete(model):
        return model.each(for_draws) if _cost(model) > MANY else None
    is_compound = lambda node: isinstance(node, Compound)
    nodes, structure = jax.tree.flatten(
        model, is_leaf=lambda x: isinstance(x, Compound | _Tabled | Stacks)
    )
    counts = {i: x.count for i, x in enumerate(nodes) if is_compound(x) and _may_be_tabled(x)}
    with jax.ensure_compile_time_eval() if is_staging() else nullcontext():
        counts = {i: count for i, x in counts.items() if (count := as_known(x)) is not None}
        many = [i for i, count in counts.items() if _mean_of(count) > MANY]
        many = [i for i in many if not nodes[i].severity._has_point_masses()]
    if not many:
        return None
    sources = nodes_of(plan_of(model, Ask()).draws, OneCount)
    tapped = {id(source.count) for source in sources if source.claims.route.steps}
    if not (many := [i for i in many if id(nodes[i].count) not in tapped]):
        return None
    # The copies keep the remembered result from holding on to the model.
    return structure.unflatten(
        _Tabled(with_fields(x)) if i in many else x for i, x in enumerate(nodes)
    )


def _may_be_tabled(model: Compound) -> bool:
    return isinstance(model.count, Countable) and isinstance(model.severity, WithDensity)


def _mean_of(count: Countable) -> float:
    return float(np.asarray(count.rate if isinstance(count, Poisson) else _mean(count)))


_mean = stage(lambda count: count._mean())
_cost = stage(lambda model: model._draws_per_path())


@final
class _Tabled(Model):
    model: Compound

    def _sampler(self) -> Sampler:
        return Partial(_draw, *margin_for_draws(self.model))

    def _line_sampler(self) -> Sampler:
        return Partial(draw_one_line, self._sampler())

    def _tail_sampler(self) -> TailSampler:
        return Partial(_propose, *margin_for_draws(self.model), TailProposal.of_uniforms())

    def _tail_index(self) -> Array:
        return self.model._tail_index()

    def _draws_per_path(self) -> Array:
        return jnp.asarray(10.0)

    @property
    def _needs_restating(self) -> bool:
        return True

    def _restated(self, for_means: bool) -> Compound:
        return self.model


def _at(table: Quantiles, scored: ScoredMargin | None, upper: Array) -> Array:
    if scored is not None:
        note_slope(_log_chance, len(upper), scored, upper)
    return table._quantile(1 - upper, upper)


def _log_chance(scored: ScoredMargin, upper: Array) -> Array:
    return scored._moved_level(upper, 1 - upper, upper)[1]


def _draw(table: Quantiles, scored: ScoredMargin | None, stream: Stream, n: int) -> Array:
    return _at(table, scored, stream.uniform(n))


def _propose(
    table: Quantiles,
    scored: ScoredMargin | None,
    proposal: TailProposal,
    stream: Stream,
    proposed: Array,
) -> Proposed:
    upper = proposal.upper_tails(stream, proposed)
    return Proposed(_at(table, scored, upper), proposal.ratios(-upper))
