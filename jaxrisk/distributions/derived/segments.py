"""Any law as atoms and segments of continuous laws, to be mixed, spliced or layered."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.distributions.base import Continuous, Distribution, Split, chance_between
from jaxrisk.distributions.counts.base import Count
from jaxrisk.distributions.derived.scaled import Scaled
from jaxrisk.distributions.severities.base import Severity
from jaxrisk.distributions.severities.mixed_erlang import GammaMixture
from jaxrisk.distributions.tables.base import Outcomes
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.distributions.tables.histogram import Histogram
from jaxrisk.distributions.tables.rows import TIE, Rows
from jaxrisk.numerics.arithmetic import held_within, power, ratio, times
from jaxrisk.numerics.loops.stacking import Result, weighted_sum
from jaxrisk.numerics.quadrature import mesh_step, tail_mesh
from jaxrisk.numerics.roots import searchsorted
from jaxrisk.numerics.special.logspace import log_of_chance
from jaxrisk.numerics.sums import sums_before, sums_from
from jaxrisk.numerics.tracing import drift_of, known, no_curvature_where, tangent_only
from jaxrisk.programs import stage

LISTED_COUNTS = 2**13
_MESH = 1024
_NEAR_ZERO = 1e-100


class Atoms(NamedTuple):
    """Amounts in any order, with probabilities that may add to less than one."""

    values: Array
    probs: Array

    @staticmethod
    def of(*pairs: tuple[ArrayLike, ArrayLike]) -> "Atoms":
        columns = ([jnp.ravel(pair[i]) for pair in pairs if jnp.size(pair[i])] for i in (0, 1))
        return Atoms(*(jnp.concatenate([jnp.zeros(0), *column]) for column in columns))

    def split(self, x: Array) -> Split:
        order = jnp.argsort(self.values)
        values, probs = self.values[order], self.probs[order]
        row, amounts = searchsorted(values, x * (1 + TIE), side="right"), times(probs, values)
        cdf, sf = sums_before(probs)[row], sums_from(probs)[row]
        below, above = sums_before(amounts)[row], sums_from(amounts)[row]
        return Split.of_partial_means(x, cdf, sf, below, above)

    def pmf(self, x: Array) -> Array:
        return chance_between(self.split(x * (1 - 2 * TIE) - 1e-300), self.split(x))


class Segment(NamedTuple):
    """`weight` times a continuous law between `low` and `high`, moved to start at `shift`.

    An amount x becomes shift + slope (x - low). Moments allow a slope of zero; all else needs the
    segment to be `pooled` first. Like segments are stacked along leading axes, and a method that
    reads the law of a stack goes through `each` or `added`. Until then a piece of a function keeps
    its `level` and its `offset` from the piece's start, which tell what moves it if it is flat.
    """

    law: Continuous
    weight: Any = 1.0
    low: Array | float = 0.0
    high: Array | float = np.inf
    shift: Array | float = 0.0
    slope: Array | float = 1.0
    level: Array | None = None
    offset: Array | None = None

    @staticmethod
    def of_rows(rows: Rows) -> "Segment":
        """That of rows with no atoms, whose masses may add to less than one."""
        weight = rows.probs.sum()
        return Segment(Histogram(rows._replace(probs=ratio(rows.probs, weight))), weight)

    def each(self, function: Callable[["Segment"], Result]) -> Result:
        if not jnp.ndim(self.weight):
            return function(self)
        return lax.map(lambda segment: segment.each(function), self)

    def added(self, function: Callable[["Segment"], Result]) -> Result:
        if not jnp.ndim(self.weight):
            return function(self)
        return weighted_sum(
            lambda segment: segment.added(function), jnp.ones(len(self.weight)), self
        )

    def source(self, y: Array | float) -> Array:
        """The law's own amount that becomes y, held within the segment."""
        return held_within(self.low + times(1 / self.slope, y - self.shift), self.low, self.high)

    def image(self, x: Array | float) -> Array:
        return self.shift + times(self.slope, x - self.low)

    def between(self, start: Array | float, end: Array | float) -> "Segment":
        """The part that lies between two amounts."""
        low, high = self.source(start), self.source(end)
        is_far = low == jnp.inf
        low, high = jnp.where(is_far, 0.0, low), jnp.where(is_far, 0.0, high)
        return self._replace(low=low, high=high, shift=self.image(low))

    def starts_at_a_pole(self) -> Array:
        """Whether the density is infinite at zero, for any segment of a stack."""
        at_zero = lambda one: (one.low == 0) & _has_a_pole(one.law)
        return lax.stop_gradient(self).each(at_zero).any()

    def on_a_piece(
        self, start: Array | float, end: Array | float, level: Array, slope: Array | float
    ) -> "Segment":
        """The part between two amounts, under a function that rises from `level` at the first."""
        is_pole = self.starts_at_a_pole()
        ends = (no_curvature_where(is_pole & (x == 0), x) for x in map(jnp.asarray, (start, end)))
        part = self.between(*ends)
        offset = part.shift - jnp.where(start < jnp.inf, start, 0.0)
        origin = {"level": jnp.full(offset.shape, level), "offset": offset / part.slope}
        return part._replace(shift=level + slope * offset, slope=slope * part.slope, **origin)

    def pooled(self) -> tuple[Atoms, "Segment"]:
        """A flat segment is an atom, which a slope would move by its mean excess."""
        if self.level is None or self.offset is None or isinstance(self.slope, float):
            return Atoms.of(), self._replace(level=None, offset=None)
        is_flat, mass = self.slope == 0, self.each(Segment.mass)
        amount = self.each(lambda one: one._replace(shift=0.0, slope=1.0).amount())
        moves = is_flat & (mass > _NEAR_ZERO)
        excess = jnp.where(moves & (amount < jnp.inf), amount, 0.0) / jnp.where(moves, mass, 1.0)
        # The spread that a slope would also bring is of second order, and an atom cannot show it.
        slope = no_curvature_where(moves, is_flat * self.slope)
        values = self.level + drift_of(self.offset + excess, slope)
        sloping = {"weight": ~is_flat * self.weight, "slope": jnp.where(is_flat, 1.0, self.slope)}
        return Atoms(values, is_flat * mass), self._replace(level=None, offset=None, **sloping)

    def _law_split(self, x: Array) -> Split:
        is_whole = isinstance(self.low, float)  # then no term moves its ends
        return _split_of(self.law, x, is_whole)

    def _ends(self) -> list[Split]:
        both = self._law_split(
            jnp.stack([jnp.asarray(self.low, float), jnp.asarray(self.high, float)])
        )
        return [Split(*(field[i] for field in both)) for i in (0, 1)]

    def mass(self) -> Array:
        return self.weight * chance_between(*self._ends())

    def split(self, y: Array) -> Split:
        x, (first, last) = self.source(y), self._ends()
        here, mass = self._law_split(x), chance_between(first, last)
        below, above = chance_between(first, here), chance_between(here, last)
        rise = _area(first, here) - (x - self.low) * last.sf
        rest = _area(here, last) - times(last.sf, self.high - x)
        # At an end these are differences of equal numbers, which XLA may round in two ways.
        below, rise = (jnp.where(y < self.shift, 0.0, z) for z in (below, rise))
        # A segment of no width has no mass, but keeps the slopes with which it opens.
        opening = lambda z: tangent_only(jnp.where((x >= self.high) & (y <= self.shift), z, 0.0))
        above, rest = (jnp.where(x >= self.high, opening(z), z) for z in (above, rest))
        limited_mean = mass * jnp.where(y < self.shift, y, self.shift) + self.slope * rise
        stop_loss = mass * jnp.where(y < self.shift, self.shift - y, 0.0) + times(self.slope, rest)
        parts = below, above, limited_mean, stop_loss
        return Split(*(times(self.weight, part) for part in parts))

    def amount(self) -> Array:
        """E[Y; the segment]."""
        first, last = self._ends()
        excess = _area(first, last) - times(last.sf, self.high - self.low)
        at_shift = chance_between(first, last) * self.shift
        return times(self.weight, at_shift + times(self.slope, excess))

    def logpdf(self, y: Array) -> Array:
        x = self.low + (y - self.shift) / self.slope
        inside = (x >= self.low) & (x <= self.high) & (self.weight > 0) & (self.high > self.low)
        height = jnp.log(jnp.where(self.weight > 0, self.weight, 1.0) / self.slope)
        return jnp.where(inside, height + self.law._logpdf(jnp.where(inside, x, 1.0)), -jnp.inf)

    @property
    def is_endless(self) -> Array:
        return jnp.asarray((self.high == jnp.inf) & (self.weight > 0) & (self.slope > 0))

    def nodes(self) -> Atoms:
        """A quadrature rule, even in the levels of the segment's own tails."""
        (first, last), (lower, upper, weights) = self._ends(), tail_mesh(_MESH)
        mass = chance_between(first, last)
        tails = first.cdf + mass * lower, last.sf + mass * upper
        usable = (mass > 0) & (jnp.minimum(*tails) > 1e-140)
        x = self.law._quantile(*(jnp.where(usable, tail, 0.5) for tail in tails))
        usable &= x < 1e150
        is_empty = self.high == self.low
        opening = self.low + lower * jnp.where(is_empty, self.high - self.low, 0.0)
        return Atoms(
            self.image(jnp.where(usable, x, opening)),
            jnp.where(usable | is_empty, self.weight * mass * weights, 0.0),
        )

    def moment(self, k: Array) -> Array:
        """Past the last node, a power law has a geometric series left."""
        values, probs = self.nodes()
        in_logs = (probs > 0) & (values > 1)  # a large power may overflow where its term does not
        log_probs, log_values = (log_of_chance(in_logs * x, 0.0) for x in (probs, values))
        small = times(probs, power(jnp.where(in_logs, 0.0, values), k))
        terms = jnp.exp(jnp.where(in_logs, log_probs + k * log_values, 0.0))
        terms = jnp.where(in_logs, terms, small)
        index = jnp.where(self.is_endless, self.law._tail_index(), jnp.inf)
        last = jnp.max(jnp.where(probs > 0, jnp.arange(len(probs)), 0))
        lower, upper, weights = (x[last] for x in tail_mesh(_MESH))
        is_heavy = (k < index) & (index < jnp.inf)
        # The log of the terms falls by this much at each node. The rest is Euler and Maclaurin's.
        fall = weights / (lower * upper) * (1 - k / jnp.where(is_heavy, index, k + 1))
        rest = terms[last] * jnp.maximum(1 / fall - 0.5 + (fall - mesh_step(_MESH)) / 12, 0)
        return jnp.where(k < index, terms.sum() + jnp.where(is_heavy, rest, 0.0), jnp.inf)


def rise_from_zero(law: Continuous, x: Array) -> Split:
    """Zeros, with the first two derivatives from the right that a law's split lacks at x = 0."""
    density = lambda x: jnp.exp(law._logpdf(x))
    (height, _), (_, slope) = jax.jvp(density, (np.array([0, _NEAR_ZERO]),), (np.ones(2),))
    bounded = lambda y: jnp.where(jnp.abs(y) < _NEAR_ZERO**-0.5, y, 0.0)
    step = tangent_only(jnp.where(x == 0, x, 0.0))
    rise, area = step * (bounded(height) + bounded(slope) * step / 2), bounded(height) * step**2 / 2
    return Split(rise, -rise, -area, area)


@stage(runs="within")
def _split_of(law: Continuous, x: Array, is_whole: bool) -> Split:
    split = law._split(x)
    return split if is_whole else Split(*map(jnp.add, split, rise_from_zero(law, x)))


@stage(runs="within")
def _has_a_pole(law: Continuous) -> Array:
    return law._logpdf(jnp.zeros(1))[0] == jnp.inf


def _area(first: Split, last: Split) -> Array:
    """The integral of sf between two amounts."""
    early = (last.limited_mean < first.stop_loss) | (first.stop_loss == jnp.inf)
    late = jnp.where(early, 0.0, first.stop_loss) - jnp.where(early, 0.0, last.stop_loss)
    return jnp.where(early, last.limited_mean - first.limited_mean, late)


class Division(NamedTuple):
    """What a ramp's lines have of its values, with a row for each line.

    Attributes:
        at_atoms: their parts of its pooled atoms.
        at_zero, ratios: on each piece, they have `at_zero + ratios * value`.
    """

    at_atoms: Array
    at_zero: Array
    ratios: Array


class Parts(NamedTuple):
    """If they come straight from a `Tower` that has lines, `lines` is its `Division`."""

    atoms: Atoms
    segments: tuple[Segment, ...] = ()
    lines: Division | None = None

    def weighted(self, weight: Array) -> "Parts":
        segments = tuple(
            segment._replace(weight=segment.weight * weight) for segment in self.segments
        )
        return Parts(Atoms(self.atoms.values, self.atoms.probs * weight), segments)

    def between(self, low: Array | float, high: Array | float) -> "Parts":
        """The parts with low < x <= high."""
        values, probs = self.atoms
        is_inside = (values > low * (1 + TIE)) & (values <= high * (1 + TIE))
        segments = tuple(segment.between(low, high) for segment in self.segments)
        return Parts(Atoms(values, jnp.where(is_inside, probs, 0.0)), segments)

    def mass(self) -> Array:
        return sum((x.added(Segment.mass) for x in self.segments), self.atoms.probs.sum())

    def amount(self) -> Array:
        """The mean, if the masses add to one."""
        of_atoms = times(self.atoms.probs, self.atoms.values).sum()
        return sum((x.added(Segment.amount) for x in self.segments), of_atoms)

    def nodes(self) -> Atoms:
        return Atoms.of(self.atoms, *(segment.each(Segment.nodes) for segment in self.segments))

    def pooled(self) -> "Parts":
        pairs = [segment.pooled() for segment in self.segments]
        atoms = Atoms.of(self.atoms, *(x[0] for x in pairs))
        return Parts(atoms, tuple(x[1] for x in pairs), self.lines)

    def moved(self, shift: Array | float, slope: Array | float) -> "Parts":
        """The parts of shift + slope X."""
        segments = tuple(
            p._replace(shift=shift + slope * p.shift, slope=slope * p.slope) for p in self.segments
        )
        return Parts(Atoms(shift + slope * self.atoms.values, self.atoms.probs), segments)

    @staticmethod
    def joined(*parts: "Parts") -> "Parts":
        return Parts(
            Atoms.of(*(part.atoms for part in parts)), sum((part.segments for part in parts), ())
        )

    @staticmethod
    def of_stack(parts: Callable[..., "Parts"], laws: Distribution, positions: Array) -> "Parts":
        """The joined `parts(law, position)` of a stack of laws."""
        if len(positions) == 1:
            return parts(*jax.tree.map(lambda leaf: leaf[0], (laws, positions)))
        atoms, segments, _ = jax.vmap(parts)(laws, positions)
        return Parts(Atoms.of(atoms), segments)

    def corners(self) -> Array:
        """The amounts at which the cdf may jump or bend."""
        ends = [x.image(end).ravel() for x in self.segments for end in (x.low, x.high)]
        return jnp.concatenate([jnp.where(self.atoms.probs > 0, self.atoms.values, 0.0), *ends])

    def smooth_split(self, x: Array) -> Split:
        total = Split(*[jnp.zeros_like(x)] * 4)
        for segment in self.segments:
            total = Split(*map(jnp.add, total, segment.added(lambda one: one.split(x))))
        return total

    def split(self, x: Array) -> Split:
        smooth = self.smooth_split(x)
        return (
            Split(*map(jnp.add, smooth, self.atoms.split(x))) if len(self.atoms.values) else smooth
        )


@singledispatch
def parts_of(law: Any) -> Parts:
    if not hasattr(law, "_parts_of_law"):
        raise TypeError(f"a {type(law).__name__} cannot be mixed, spliced or layered")
    return law._parts_of_law()


@parts_of.register
def _(law: Severity) -> Parts:
    return Parts(Atoms.of(), (Segment(law),))


@parts_of.register
def _(law: GammaMixture) -> Parts:
    # A segment starts just above its low end, so it leaves the atom out.
    return Parts(Atoms.of((0.0, law._at_zero())), (Segment(law),))


@parts_of.register
def _(law: Discrete) -> Parts:
    return Parts(Atoms(law.values, law.probs))


@parts_of.register
def _(law: Count) -> Parts:
    """What the list leaves out is one more atom, at its mean."""
    first = lax.stop_gradient(law)._quantile(jnp.asarray(1e-30), jnp.ones(()))
    values = jnp.where(first > LISTED_COUNTS / 4, first, 0) + np.arange(LISTED_COUNTS)
    _, sf, _, excess = law._split(values[-1])
    rest = values[-1] + lax.stop_gradient(jnp.maximum(ratio(excess, sf), 1))
    return Parts(Atoms.of((values, law._pmf(values)), (rest, sf)))


@parts_of.register
def _(law: Scaled) -> Parts:
    return parts_of(law.law).moved(0.0, law.factor)


def as_part(name: str, x: object) -> Distribution:
    """`x`, if it is a distribution that can be taken apart."""
    law = x._as_part() if isinstance(x, Outcomes) else x
    if not isinstance(law, Distribution):
        raise TypeError(f"{name} must be a distribution, got {x!r:.80}")
    count = law.law if isinstance(law, Scaled) else law
    if isinstance(count, Count) and (rest := known(_unlisted(count))) is not None and rest > 1e-9:
        raise ValueError(f"{name} spreads over more than {LISTED_COUNTS:,} counts, got {x!r:.80}")
    return law


_unlisted = stage(lambda count: parts_of(count).atoms.probs[-1])
