"""The law of a sum over claims plus a function of one treaty's sum T, which the same claims make.

Each claim is cut into its part y in the treaty's layer and a rest u. The total is U + H(T), where
U and T are the sums of those, and H is straight but for the aggregate terms. Below and above the
layer y is constant, so a claim's law is three vectors: the masses of u below, of y within, and of u
above. T has a grid of its own, whose last point stands for all that is beyond. `inversions.py`
takes the vectors to the masses of the total.

A term moves each path's total, so its slope is carried as a drift, and not through the rounding.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.derived.ramp import Tower
from jaxrisk.distributions.loss import map_claims, planned
from jaxrisk.distributions.printable import with_fields
from jaxrisk.distributions.tables.rows import Rows
from jaxrisk.lattice.discretization import neighbours
from jaxrisk.lattice.drift import as_slope
from jaxrisk.lattice.form import Lattice, Rule
from jaxrisk.lattice.many_claims import without_ripples
from jaxrisk.lattice.tabulate import GridTable, lattice_of, tabulate, with_last_row
from jaxrisk.lattice.tilted_fft import CHERNOFF_TILTS, TiltedFFT, least_bound, tilt_for
from jaxrisk.models.base import ExactModel
from jaxrisk.models.events.claim_table import ramped
from jaxrisk.models.events.slots import SlotForm, contents, with_slots
from jaxrisk.models.reinsurance.aggregate_terms.cut_claim import Claim, Cut, Regions
from jaxrisk.models.reinsurance.aggregate_terms.inversions import (
    MOST_HITS,
    Axes,
    Pick,
    by_frequencies,
    by_hits,
    most_points,
    points_along,
)
from jaxrisk.models.reinsurance.aggregate_terms.poisson_lines import as_one_count
from jaxrisk.models.reinsurance.aggregate_terms.total import Total
from jaxrisk.models.reinsurance.recoveries import dividing, in_layer
from jaxrisk.models.reinsurance.treaty import Programme
from jaxrisk.numerics.arithmetic import ratio, times
from jaxrisk.numerics.loops.masking import in_any_member
from jaxrisk.numerics.sums import sum_after
from jaxrisk.numerics.tracing import drift_of, holds_nan, tangent_only
from jaxrisk.programs import Module, stage

Inversion = int | Literal["frequencies", "either"]
"""A number is the room for `by_hits`. With "either", the program holds both and chooses."""


@final
class JointLaw(Module):
    """A `Total` on a grid.

    Attributes:
        form: the model's, with a `Claim` for each claim law.
        rest_slopes, slopes: those of u in y and of H in T, at each point of T's grid.
        mean: the total's, as it has been rounded.
        bound: one on the mass beyond the grid.
        error: what T's grid may leave in a probability by ending too soon.
        by_treaty: whether the lines are the other treaties, in place of the model's own.
    """

    form: SlotForm
    axes: Axes
    limit: Array
    rest_slopes: Array
    slopes: Array
    mean: Array
    bound: Array
    exact: Array
    error: Array
    is_easy: Array
    inversion: Inversion = eqx.field(static=True)
    by_treaty: bool = eqx.field(static=True)

    @staticmethod
    def of(
        model: ExactModel,
        total: Total,
        step: Array,
        size: int,
        rule: Rule,
        inversion: Inversion,
        by_treaty: bool,
        sharp: bool,
    ) -> "JointLaw":
        model, treaty = planned(map_claims(model, ramped, independent=True)), total.treaty
        (rest, layer, of_sum), (hits, is_easy) = total.ramps(), total.most_hits(model)
        is_easy = ~in_any_member(~is_easy) & (inversion != "frequencies")
        unit, points, is_short = _axis(model, treaty, of_sum, hits, is_easy, step, size)

        length = points_along(size)
        nodes = unit * jnp.arange(length)
        # Just inside the layer, a claim's rest has the slopes that it has there.
        parts = jnp.clip(nodes, 1e-9 * unit, lax.stop_gradient(treaty.limits) * (1 - 1e-14))
        claims = treaty.attachments + parts
        rounded = lambda x: _rounded(x, step, rule)
        rests, rest_slopes = rounded(rest(claims)), rest.slope_at(claims)
        values, slopes = rounded(of_sum(nodes)), of_sum.slope_at(nodes)
        top = treaty.attachments + treaty.limits
        ramps = jax.tree.map(lambda *x: jnp.stack(x), rest, layer, rest)
        ends = jnp.stack([-1.0, treaty.attachments, top, jnp.inf])
        regions = Regions(ramps, ends[:-1], ends[1:], jnp.stack([step, unit, step]))
        lines = total.terms.lines(total.weights) if by_treaty else None
        full = jnp.minimum(jnp.round(lax.stop_gradient(treaty.limits) / unit), length - 1)
        cut = Cut(regions, rests, rest_slopes, full * unit + drift_of(1.0, treaty.limits), lines)
        form = as_one_count(with_slots(model, lambda x: cut.of_claim(x, rule, sharp)), by_treaty)

        sums = tabulate(in_layer(model, treaty, False), unit, length, rule, "fft")
        mean = form.line_sums(lambda claim: claim.rest_mean).sum()
        mean += times(sums.rows.probs, rounded(of_sum(sums.rows.values))).sum()
        past = lax.stop_gradient(sum_after(sums.rows.probs, jnp.asarray(points - 2, int)))
        bound = _bound(form, rests, nodes * of_sum.slopes.max(), full, step, size)
        circle = lambda mass, size: TiltedFFT(tilt_for(mass), jnp.asarray(False), size)
        fft = with_fields(circle(bound, size), origin=jnp.zeros(()) if sharp else None)
        axes = Axes(step, unit, points, full, rests, values, fft, circle(past, length))
        exact = _is_exact(form, sums, axes)
        # Past the end of T's grid, the lines' parts of T are known only on average.
        is_shared = (len(model.lines) > 1) & (values[-1] < step * size)
        error = past * jnp.where(is_short, 1.0, 0.01 * is_shared)
        if isinstance(inversion, int):  # its numbers may have been replaced since it was planned
            error = jnp.where(is_easy & (hits < inversion), error, 1.0)
        fields = treaty.limits, rest_slopes, slopes, mean, bound, exact, error, is_easy
        return JointLaw(form, axes, *fields, inversion, by_treaty)

    def masses(
        self, pick: Pick, weights: Array, atomic: Array | bool = False, marks: Array | None = None
    ) -> Array:
        """E[weights[T]; total = point], still tilted, if the claims have what `pick` gives."""
        arguments = self.form, self.axes, pick, weights, atomic, marks
        if isinstance(self.inversion, int):
            return by_hits(self.inversion, *arguments)
        slowly = lambda: by_frequencies(*arguments)
        if self.inversion == "frequencies" or [x.masses.ndim for x in contents(self.form)] != [2]:
            return slowly()
        return lax.cond(self.is_easy, lambda: by_hits(MOST_HITS, *arguments), slowly)

    def lattice(self) -> Lattice:
        step = self.axes.step
        # `by_hits` is quicker fused with its table. With the other, that compiles for a minute.
        find = JointLaw._masses_or_atoms if isinstance(self.inversion, int) else _as_a_stage
        masses, *atoms = lax.map(lambda kind: find(self, kind), jnp.arange(3))
        atoms = jnp.where(self.exact, masses, jnp.minimum(sum(atoms), masses))
        sums = self.mean, self.form.line_sums(lambda claim: claim.rest_excess).sum()
        invalid = holds_nan((self.mean, self.axes.values))
        drift = as_slope(_drift, masses, self.moving(), (self,))
        values, probs, *_ = with_last_row(masses, drift, step, self.bound, sums, invalid)
        probs = probs if self.axes.fft.origin is None else without_ripples(probs)
        return lattice_of(Rows(values, probs, step, atoms), step, self.exact, drift)

    def _masses_or_atoms(self, kind: Array) -> Array:
        """All the mass; the atoms that H makes where it is flat; and those that T's own give."""

        def pick(claim: Claim, _: Array | None) -> Array:
            is_flat = (kind == 1) & (self.rest_slopes == 0) & (jnp.arange(3)[:, None] == 1)
            return jnp.where((kind == 0) | is_flat, claim.masses, claim.atoms)

        weights = jnp.where(kind == 0, 1.0, (self.slopes == 0) == (kind == 1))
        at_one = lambda claim, _: pick(claim, None).sum()[None] - (1 + 0j)
        chance = self.form.transform(at_one, None).real[0]
        is_needed = (kind == 0) | ((chance > 1e-13) & weights.any() & ~self.exact)
        find = lambda: self.axes.fft.cleaned(self.masses(pick, weights, kind > 0))
        return lax.cond(in_any_member(is_needed), find, lambda: jnp.zeros(self.axes.fft.size))

    def moving(self) -> "Moves":
        return Moves(_drifts(self.form), self.axes.rests, self.axes.values, self.limit)

    def slope_of(self, read: Callable[..., Array], moves: "Moves", is_direct: Array) -> Array:
        """How `read(law, pushed, factors)` changes with u and H if `is_direct`, or else with y.

        `pushed` adds those moves to a claim's masses, and `factors` add H's to the weights on T.
        """

        def at(moves: Moves) -> Array:
            def pushed(masses: Array, drifts: Array) -> Array:
                below, inside, above = drifts
                of_rest = below, masses[1] * moves.rests + inside * self.rest_slopes, above
                of_layer = 0 * below, inside, masses[2] * moves.limit
                return masses + jnp.where(is_direct, jnp.stack(of_rest), jnp.stack(of_layer))

            law = with_fields(self, form=eqx.tree_at(_drifts, self.form, moves.drifts))
            return read(law, pushed, 1 + is_direct * moves.values)

        return jax.jvp(at, (jax.tree.map(jnp.zeros_like, moves),), (moves,))[1]


_as_a_stage = stage(JointLaw._masses_or_atoms)


class Moves(NamedTuple):
    """What a term or an atom's amount moves: each claim law's atoms, u, H and the layer's limit."""

    drifts: list[Array]
    rests: Array
    values: Array
    limit: Array


def _axis(
    model: ExactModel,
    treaty: Programme,
    of_sum: Tower,
    hits: Array,
    is_easy: Array,
    step: Array,
    size: int,
) -> tuple[Array, Array, Array]:
    """The step of T's grid, how many of its points are needed, and whether it has too few."""
    model, treaty, of_sum, step = lax.stop_gradient((model, treaty, of_sum, step))
    last_kink = treaty.deductibles + jnp.where(treaty.covers < jnp.inf, treaty.covers, 0.0)
    is_straight = of_sum.slopes.min() == of_sum.slopes.max()
    needed = ~is_straight * last_kink + ratio(step * size, of_sum.last_slope, step * size / 4)
    if len(model.lines) > 1:
        mean = in_layer(model, treaty, False)._mean()
        bulk = jnp.where(mean < jnp.inf, jnp.minimum(32 * mean, 4 * mean + 12 * treaty.limits), 0)
        needed = jnp.maximum(needed, jnp.where(of_sum.last_slope > 0, 0.0, bulk))
    needed = jnp.minimum(needed, times(treaty.limits, jnp.ceil(hits) + 1))
    most = jnp.where(is_easy, points_along(size), most_points(size))
    unit = dividing(treaty.limits, jnp.maximum(step, needed / (most - 2)))
    unit = jnp.where(treaty.limits > 0, jnp.minimum(unit, treaty.limits), unit)
    points = jnp.where(is_easy, most, jnp.minimum(jnp.ceil(needed / unit) + 2, most))
    return unit, points, points * unit < needed


def _rounded(x: Array, step: Array, rule: Rule) -> Array:
    """The rules that move an amount to one point do so here, so that the mean knows of it."""
    if rule == "mean":
        return x
    return step * neighbours(lax.stop_gradient(x), step, 2**60, rule)[0] + tangent_only(x)


def _bound(form: SlotForm, rests: Array, most: Array, full: Array, step: Array, size: int) -> Array:
    """Chernoff's, for a total to which the layer adds the `most` that it can."""
    form, rests, most, step = lax.stop_gradient((form, rests, most, step))
    points = step * jnp.arange(len(rests))
    amounts = jnp.stack([points, rests + most, points + most[full.astype(int)]]).ravel()
    growth = jnp.exp(jnp.minimum(amounts / (step * size), 1)[:, None] * CHERNOFF_TILTS)

    def read(claim: Claim, _: Array | None) -> Array:
        masses = jnp.maximum(claim.masses, 0).ravel()
        return masses @ growth + claim.beyond * np.exp(CHERNOFF_TILTS) - 1

    return least_bound(form.transform(read, None))


def _is_exact(form: SlotForm, sums: GridTable, axes: Axes) -> Array:
    is_off = lambda x: ~neighbours(x, axes.step, axes.along.size, "mean")[2]
    is_sure = lambda claim: (
        claim.exact.all() & ~((claim.masses[..., 1, :] > 1e-20) & is_off(axes.rests)).any()
    )
    strays = (sums.rows.probs[:-1] > sums.noise) & is_off(axes.values)
    return jnp.stack([is_sure(claim) for claim in contents(form)]).all() & ~strays.any()


def _drifts(form: SlotForm) -> list[Array]:
    return [x for claim in contents(form) for x in (claim.drifts, claim.marked.products)]


def _drift(moves: Moves, law: JointLaw) -> Array:
    """E[d total; total = point]. What moves T moves the total by that times H's slope."""

    def of_kind(is_direct: Array) -> Array:
        def masses(law: JointLaw, pushed: Callable[[Array, Array], Array], factors: Array) -> Array:
            weights = jnp.where(is_direct, factors, law.slopes)
            return law.masses(lambda claim, _: pushed(claim.masses, claim.drifts), weights)

        return law.slope_of(masses, moves, is_direct)

    return lax.map(of_kind, np.array([True, False])).sum(axis=0) * law.axes.fft.powers(+1)
