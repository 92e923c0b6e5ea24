"""Terms on a model's total, which need the law of that total."""

from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.base import Split
from jaxrisk.distributions.derived.binned import parts_of_rows
from jaxrisk.distributions.derived.payoff import Payoff
from jaxrisk.distributions.derived.segments import Atoms, Parts
from jaxrisk.distributions.loss import ExactLoss, planned
from jaxrisk.distributions.printable import with_fields
from jaxrisk.distributions.tables.rows import Rows
from jaxrisk.lattice.choose_grid import common_span
from jaxrisk.lattice.discretization import parts_on_grid
from jaxrisk.lattice.form import Approximate, GridForm, Rule
from jaxrisk.lattice.many_claims import Body
from jaxrisk.lattice.tabulate import ANYWHERE, moved_points, tabulate
from jaxrisk.models.multiscale_table import SIZE, MultiscaleTable
from jaxrisk.models.refinement import refined
from jaxrisk.models.reinsurance.under_terms import UnderTerms, central
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.arithmetic import ratio, root, times
from jaxrisk.numerics.loops.masking import in_any_member
from jaxrisk.numerics.tracing import as_known, tangent_only
from jaxrisk.programs import Module, stage

_LEAST_SIZE = 2**16
_NOISE = 1e-13  # in a tail probability


@final
class LayeredTotal(Module):
    """The moments, from a table of the gross total."""

    gross: ExactLoss
    payoff: Payoff
    table: MultiscaleTable

    @staticmethod
    def of(gross: ExactLoss, payoff: Payoff) -> "LayeredTotal":
        """Its mean and its variance hold, on steps that keep any atoms at the layer's ends."""
        gross, unit = planned(gross), np.ones(())
        if held := as_known((gross, payoff)):
            amounts = held[0]._atom_amounts(1e-6)
            ends = np.asarray(held[1].attachment) + np.array([0, held[1].limit])
            ends = ends[(ends > 0) & (ends < np.inf)]
            if amounts.any() and ends.size:
                spans = (
                    common_span(x, ends[-1], ends[0] / 1024) for x in (np.r_[ends, amounts], ends)
                )
                unit = np.asarray(next(filter(None, spans), ends[0]))
        return refined(_tabulated, (gross, payoff, unit), (SIZE, 16 * SIZE))

    def _split(self) -> Split:
        ends = jnp.stack([self.payoff.attachment, jnp.minimum(self.payoff.top, 1e300)])
        return self.table.rows.split(ends)

    def mean(self) -> Array:
        payoff, (_, _, limited, excess), whole = self.payoff, self._split(), self.gross._mean()
        early = (limited[1] < excess[0]) | (whole == jnp.inf)
        layer = jnp.where(early, limited[1] - limited[0], excess[0] - excess[1])
        is_endless = payoff.limit == jnp.inf
        # From zero up without end, the layer is the whole, whose mean is exact.
        layer = jnp.where(is_endless & (limited[0] < excess[0]), whole - limited[0], layer)
        layer = jnp.where(is_endless & (whole == jnp.inf), jnp.inf, layer)
        if not payoff.keeps_the_rest:
            return times(payoff.slope, layer)
        return jnp.where(
            layer < jnp.inf,
            whole - times(1 - payoff.slope, layer),
            limited[0] + times(payoff.slope, layer),
        )

    def _moments(self) -> UnderTerms:
        values, probs, *_ = self.table.rows
        after = Atoms(self.payoff(values), probs)
        return UnderTerms(after, Atoms(values, probs), self.gross, self.payoff.last_slope)

    def cumulant(self, order: int) -> Array:
        """Only a power law has any of it past the table."""
        return self._moments().cumulant(order, self.gross._tail_index() < 2 * order)

    def cgf(self, t: Array) -> Figure:
        return self._moments().cgf(t, 1e-12, rtol=1e-6)


@stage
def _tabulated(
    terms: tuple[ExactLoss, Payoff, Array], size: int, factor: Array
) -> tuple[LayeredTotal, Array, Array]:
    gross, payoff, unit = terms
    total = LayeredTotal(gross, payoff, MultiscaleTable.of(gross, size, unit, factor))
    moments = lax.stop_gradient(total)._moments()
    # The far tail of the spread is the gross model's own affair, and may have no end.
    cap = payoff(jnp.where(payoff.top < jnp.inf, payoff.top, payoff.attachment))
    capped = Atoms(jnp.minimum(moments.after.values, cap), moments.after.probs)
    figures = jnp.stack([total.mean(), root(central(capped, 2))])
    return total, figures, cap * jnp.array([_NOISE, _NOISE**0.5]) + _NOISE * payoff.attachment


def layered_form(gross: ExactLoss, payoff: Payoff, step: Array, size: int, rule: Rule) -> GridForm:
    """The gross total is put on a grid of its own, which reaches as far as this one needs."""
    points = max(size, _LEAST_SIZE // 4) if gross._is_costly() else max(2 * size, _LEAST_SIZE)
    held, unit = lax.stop_gradient((payoff, step))
    reach = held.source(unit * size) + unit
    length = Body.of(gross).length_to(reach)
    # A power of two between the two steps keeps atoms on both grids.
    unit = unit if payoff.keeps_the_rest else ratio(unit, held.slope, unit)
    inner = jnp.ldexp(unit, jnp.ceil(jnp.log2(length / (0.75 * points * unit))).astype(int))

    def tabulated(inner: Array) -> tuple[Rows, Array, Array, Array]:
        """The rows with the last one held still, since it is no true atom, and that row's value."""
        table = tabulate(gross, inner, points, rule, "fft", ANYWHERE)
        rows, last = table.rows, table.rows.values[-1]
        moved = inner * table.fft.first + moved_points(inner, table.drift, rows.probs[:-1])
        values = jnp.append(moved, lax.stop_gradient(last))
        return rows._replace(values=values), last, table.exact, table.error

    both, lasts, exact, errors = lax.map(tabulated, inner * np.array([1, 2]))
    rows, doubled = (jax.tree.map(lambda leaf, i=i: leaf[i], both) for i in (0, 1))
    parts = payoff.of_parts(parts_of_rows(rows)).pooled()

    # The last row is at the mean of what lies beyond, and the terms may bend out there.
    end, beyond = lax.stop_gradient(rows.values[-2]) + inner, rows.probs[-1]
    bends = (payoff.attachment > end) | ((payoff.top > end) & (payoff.limit < jnp.inf))
    bends &= held(jnp.asarray(jnp.inf)) > held(end)
    whole = lambda: LayeredTotal(gross, payoff, MultiscaleTable.of(gross)).mean()
    rest = lambda: whole() - _mean_within(parts, points)
    last = parts.atoms.values[points]
    is_bent, at_its_mean = bends & (beyond > 1e-12), payoff(lasts[0])
    bent = lambda: jnp.maximum(rest() / jnp.maximum(beyond, 1e-12), payoff(end))
    value = lax.cond(in_any_member(is_bent), bent, lambda: at_its_mean)
    value = jnp.where(is_bent, value, at_its_mean)
    moving = lambda x: tangent_only(jnp.where(x < jnp.inf, x, 0.0))
    values = parts.atoms.values.at[points].set(lax.stop_gradient(value) + moving(last))
    law = parts_on_grid(parts._replace(atoms=parts.atoms._replace(values=values)), step, size, rule)
    law = with_fields(law, excess=law.excess + beyond * (moving(value) - moving(last)))

    # Doubling the step makes a smooth law's error four times as large.
    amounts = held.attachment + (reach - held.attachment) * np.linspace(0, 1, 65)[1:-1] / np.e * 2.7
    means = [lax.stop_gradient(table).split(amounts).limited_mean for table in (rows, doubled)]
    change = jnp.abs(jnp.diff(means[0] - means[1])).max() / (
        3 * jnp.abs(amounts[1] - amounts[0]) + inner
    )
    error = jnp.where(exact[0] | (rule in ("upper", "lower")), 0.0, change / 10)
    return Approximate(law, jnp.maximum(error, errors[0]))


def _mean_within(parts: Parts, last_row: int) -> Array:
    atoms = Atoms(parts.atoms.values.at[last_row].set(0.0), parts.atoms.probs)
    return Parts(atoms, parts.segments).amount()
