"""The largest claim of a period, whose cdf is the count's pgf at the claims' cdf."""

from typing import ClassVar, NamedTuple, final

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.base import Distribution, Split, chance_between
from jaxrisk.distributions.capability import require
from jaxrisk.distributions.derived.base import Composite
from jaxrisk.distributions.derived.scaled import OfAModel
from jaxrisk.distributions.derived.segments import Atoms, Parts, Segment
from jaxrisk.distributions.inversion import search_quantile
from jaxrisk.distributions.loss import ExactLoss, Loss, planned
from jaxrisk.distributions.printable import Recipe, with_fields
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.distributions.tables.histogram import Histogram
from jaxrisk.distributions.tables.rows import TIE, Rows
from jaxrisk.models.base import Model
from jaxrisk.models.events.claim_table import each_line, ramped
from jaxrisk.models.events.slots import SlotForm, contents, with_slots
from jaxrisk.models.years.claims import Peak
from jaxrisk.models.years.plans import Around, Ask, Plan, Planned, Years, plan_of
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.quadrature import tail_mesh
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.roots import searchsorted
from jaxrisk.numerics.special.logspace import log_of_chance
from jaxrisk.numerics.sums import sums_from
from jaxrisk.programs import stage

_KNOTS, _CELLS_A_KNOT = 2**10, 64


def exact_largest_claim(model: Loss) -> Distribution:
    """It raises `NeedsSimulation` unless the claims are independent."""
    model = require(model, ExactLoss)
    law = LargestClaim(_tails(planned(model)), model=model, unit=jnp.ones(()))
    if any(tail.smooth.segments for tail in contents(law.form)):
        return law
    return Discrete(*_atoms(law))


class _Tail(NamedTuple):
    """A claim's rising atoms, the mass of those from each on, and the rest of its law."""

    values: Array
    later: Array
    smooth: Parts

    @staticmethod
    def of(parts: Parts) -> "_Tail":
        values, probs = Atoms.of(parts.atoms, (0.0, 0.0))
        values = jnp.where(probs > 0, values, 0.0)
        order = jnp.argsort(values)
        return _Tail(values[order], sums_from(probs[order]), Parts(Atoms.of(), parts.segments))

    def sf(self, x: Array) -> Array:
        above = self.later[searchsorted(self.values, x * (1 + TIE), side="right")]
        return above + self.smooth.smooth_split(x).sf


@stage
def _tails(model: Loss) -> SlotForm:
    only = lambda claim: jax.tree.map(lambda x: x[0], each_line(ramped(claim, False), _Tail.of))
    return with_slots(model, only)


@final
class LargestClaim(OfAModel, Composite):
    """Its tails, density and quantiles have formulas. Its other figures come from a histogram.

    Attributes:
        form: the model's, with the tail of each claim law.
    """

    form: SlotForm
    _function: ClassVar[str] = "largest_claim"

    def _scaled(self, c: Array) -> "LargestClaim":
        return with_fields(self, unit=c * self.unit)

    def _probabilities(self, x: Array) -> tuple[Array, Array]:
        inside = jnp.clip(x / self.unit, 0, 1e300).ravel()
        # A complex step gives the pgf's slope halfway, and with it the digits of a faint tail.
        points = lambda sf: jnp.append(-sf + 0j, sf * (1e-6j - 0.5))
        both = self.form.transform(lambda tail, _: points(tail.sf(inside)), None).reshape(2, -1)
        cdf, faint = jnp.clip(both[0].real, 0, 1), 1e6 * both[1].imag
        sf = jnp.where(cdf > 1 - 1e-5, faint, 1 - cdf)
        cdf, sf = cdf.reshape(x.shape), sf.reshape(x.shape)
        return jnp.where(x < 0, 0.0, cdf), jnp.where(x < 0, 1.0, sf)

    def _logpdf(self, x: Array) -> Array:
        slope = jax.jvp(lambda x: self._probabilities(x)[1], (x,), (jnp.ones_like(x),))[1]
        return log_of_chance(jnp.maximum(-slope, 0))

    def _corners(self) -> Array:
        """The amounts at which a claim may have an atom, rising from zero."""
        return self.unit * jnp.sort(
            jnp.concatenate([x.values.ravel() for x in contents(self.form)])
        )

    def _chance(self, low: Array, high: Array) -> Array:
        (below, cdf), (above, sf) = self._probabilities(jnp.stack([low, high]))
        return jnp.maximum(chance_between((below, above), (cdf, sf)), 0)

    def _atoms(self) -> Atoms:
        values = self._corners()
        is_last = jnp.diff(values, append=jnp.inf) > TIE * values
        held = lax.stop_gradient(values)
        masses = self._chance(jnp.where(held > 0, held * (1 - 3 * TIE), -1.0), held)
        return Atoms(values, jnp.where(is_last, masses, 0.0))

    def _quantile(self, lower: Array, upper: Array) -> Array:
        x = search_quantile(self, self._corners(), lower, upper)
        before = lax.stop_gradient(self)._probabilities(lax.stop_gradient(x) * (1 - 1e-6))[1]
        return jnp.where((upper == 0) & (before < 1e-290), jnp.inf, x)

    def _parts_of_law(self) -> Parts:
        atoms, (lower, upper, _) = self._atoms(), tail_mesh(_KNOTS)
        # The levels are those of a positive claim, however rare that is.
        law = lax.stop_gradient(self)
        none, some = law._probabilities(jnp.zeros(()))
        knots = law._quantile(none + some * lower, jnp.maximum(some * upper, 1e-300))
        logs = jnp.log(jnp.clip(knots, 1e-15 * knots[_KNOTS // 2] + 1e-290, 1e290))
        places = jnp.arange(_KNOTS * _CELLS_A_KNOT + 1) / _CELLS_A_KNOT
        edges = jnp.append(
            0.0, lax.cummax(jnp.exp(jnp.interp(places, jnp.arange(_KNOTS + 1), logs)))
        )
        of_atoms = (
            jnp.zeros(len(edges) + 1)
            .at[searchsorted(edges * (1 + TIE), atoms.values)]
            .add(atoms.probs)
        )
        masses = jnp.maximum(self._chance(edges[:-1], edges[1:]) - of_atoms[1:-1], 0)
        masses = jnp.where(masses > 1e-9 * of_atoms[1:-1], masses, 0.0)
        values = jnp.pad((edges[:-1] + edges[1:]) / 2, 1, constant_values=(0, edges[-1]))
        probs, widths = jnp.pad(ratio(masses, masses.sum()), 1), jnp.pad(jnp.diff(edges), 1)
        return Parts(
            atoms, (Segment(_Cells(Rows(values, probs, widths, jnp.zeros(1)), self), masses.sum()),)
        )

    def _mean(self) -> Array:
        return jnp.where(self._tail_index() > 1, super()._mean(), jnp.inf)

    def _split_inside(self, x: Array) -> Split:
        split = super()._split_inside(x)
        stop_loss = jnp.where(self._tail_index() > 1, split.stop_loss, jnp.inf)
        cdf, sf = self._probabilities(x)
        return split._replace(cdf=cdf, sf=sf, stop_loss=stop_loss)

    def _pmf(self, x: Array) -> Array:
        return jnp.where(x >= 0, self._atoms().pmf(jnp.clip(x, 0, 1e300)), 0.0)

    def _tail_index(self) -> Array:
        claims = with_slots(self.model, lambda claim: claim._tail_index())
        return jnp.stack([index.min() for index in contents(claims)]).min()


@final
class _Cells(Histogram):
    """A histogram that ends where float64 does, with the tail of the law that it stands for."""

    law: LargestClaim

    def _tail_index(self) -> Array:
        return self.law._tail_index()

    def _cgf(self, t: Array) -> Figure:
        """It is read only for whether it is infinite, which it is with any claim's."""
        claims = with_slots(self.law.model, lambda claim: claim._cgf(self.law.unit * t).value)
        return Figure(claims.line_sums(lambda cgf: jnp.where(cgf == jnp.inf, jnp.inf, 0.0)).sum())


_atoms = stage(lambda law: law._atoms())


@final
class LargestOfYear(Planned):
    """The model whose total is another's largest claim."""

    model: Model

    def __repr__(self) -> str:
        return f"largest_claim({self.model!r})"

    def _recipe(self) -> Recipe:
        return "largest_of_year", {"model": self.model}

    def _plan(self, ask: Ask) -> Plan:
        return Plan(_Peaks(plan_of(self.model, Ask(frames=(Peak(),), lists=ask.lists)).draws))

    def _tail_index(self) -> Array:
        return self.model._tail_index()

    def _draws_per_path(self) -> Array:
        return self.model._draws_per_path()


@final
class _Peaks(Around):
    def __call__(self, stream: Stream, n: int, proposed: Array | None) -> Years:
        _, peaks, ratios = self.inner(stream, n, proposed)
        return Years(peaks.max(axis=0, keepdims=True, initial=0.0), peaks[:0], ratios)
