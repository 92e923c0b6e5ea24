"""Terms on a model's total, which need the law of that total."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.base import Split
from jaxrisk.distributions.derived.payoff import Payoff
from jaxrisk.distributions.derived.segments import Atoms, Parts, Segment
from jaxrisk.distributions.loss import Loss, with_fields
from jaxrisk.distributions.tables.rows import Rows, cgf_rests_on_tail
from jaxrisk.lattice.discretization import Rule, on_grid, parts_on_grid
from jaxrisk.lattice.form import Approximate, GridForm
from jaxrisk.lattice.tabulate import moved_points, tabulate
from jaxrisk.models.multiscale_table import MultiscaleTable
from jaxrisk.numerics.accuracy import Doubt
from jaxrisk.numerics.arithmetic import ratio, times
from jaxrisk.numerics.loops.masking import in_any_member
from jaxrisk.numerics.special.saddle_point import log_mean_exp
from jaxrisk.numerics.tracing import tangent_only

_LEAST_SIZE = 2**16


@final
class LayeredTotal(eqx.Module):
    """The moments, from a table of the gross total."""

    gross: Loss
    payoff: Payoff
    table: MultiscaleTable

    @staticmethod
    def of(gross: Loss, payoff: Payoff) -> "LayeredTotal":
        return LayeredTotal(gross, payoff, MultiscaleTable.of(gross))

    def stop_losses(self) -> Array:
        """At the attachment and at the top of the layer."""
        return self._split().stop_loss * jnp.array([1, self.payoff.limit < jnp.inf])

    def _split(self) -> Split:
        ends = jnp.stack([self.payoff.attachment, jnp.minimum(self.payoff.top, 1e300)])
        return self.table.rows().split(ends)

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

    def var(self) -> Array:
        values, probs, *_ = self.table.rows()
        spread = lambda x: probs @ (x - probs @ x) ** 2
        # What a power law has past the table passes through the terms at their last slope.
        missed = jnp.where(self.gross._tail_index() < 4, self.gross._var() - spread(values), 0.0)
        return spread(self.payoff(values)) + times(self.payoff.last_slope**2, missed)

    def third_cumulant(self) -> Array:
        values, probs, *_ = self.table.rows()
        third = lambda x: probs @ (x - probs @ x) ** 3
        is_heavy = self.gross._tail_index() < 6
        missed = jnp.where(is_heavy, self.gross._third_cumulant() - third(values), 0.0)
        slope = self.payoff.last_slope
        return third(self.payoff(values)) + slope**3 * jnp.where(slope > 0, missed, 0.0)

    def _diverges(self, t: Array) -> Array:
        return (
            lax.stop_gradient(self.gross)._cgf(lax.stop_gradient(t * self.payoff.last_slope))
            == jnp.inf
        )

    def cgf(self, t: Array) -> Array:
        values, probs, *_ = self.table.rows()
        diverges = self._diverges(t)
        return jnp.where(
            diverges,
            jnp.inf,
            log_mean_exp(probs, jnp.where(diverges, 0.0, t) * self.payoff(values)),
        )

    def doubt_of_cgf(self, t: Array) -> Any:
        """Whether the answer rests on the table's faintest rows."""
        values, probs, *_ = self.table.rows()
        is_far = cgf_rests_on_tail(self.payoff(values), probs, t, 1e-12, 1e-6)
        return Doubt.FAR_TAIL.when(is_far & ~self._diverges(t))


def _table_parts(rows: Rows) -> Parts:
    spread = rows.spread(jnp.arange(len(rows.probs)))
    smooth = Rows(rows.values.at[-1].set(2 * rows.values[-2]), spread, rows.widths, jnp.zeros(1))
    return Parts(Atoms(rows.values, rows.probs - spread), (Segment.of_rows(smooth),))


def layered_form(gross: Loss, payoff: Payoff, step: Array, size: int, rule: Rule) -> GridForm:
    """The gross total is put on a grid of its own, which reaches as far as this one needs."""
    is_costly = jax.eval_shape(lambda: on_grid(gross, step, 16, rule)).is_costly()
    points = max(size, _LEAST_SIZE // 4) if is_costly else max(2 * size, _LEAST_SIZE)
    held, unit = lax.stop_gradient((payoff, step))
    reach = held.source(unit * size) + unit
    # A power of two between the two steps keeps atoms on both grids.
    unit = unit if payoff.keeps_the_rest else ratio(unit, held.slope, unit)
    inner = jnp.ldexp(unit, jnp.ceil(jnp.log2(reach / (0.75 * points * unit))).astype(int))

    def tabulated(inner: Array) -> tuple[Rows, Array, Array, Array]:
        """The rows with the last one held still, since it is no true atom, and that row's value."""
        table = tabulate(gross, inner, points, rule, "fft")
        rows, last = table.rows, table.rows.values[-1]
        moved = moved_points(inner, table.drift, rows.probs[:-1])
        values = jnp.append(moved, lax.stop_gradient(last))
        return rows._replace(values=values), last, table.exact, table.error

    both, lasts, exact, errors = lax.map(tabulated, inner * np.array([1, 2]))
    rows, doubled = (jax.tree.map(lambda leaf, i=i: leaf[i], both) for i in (0, 1))
    parts = payoff.of_parts(_table_parts(rows)).pooled()

    # The last row is at the mean of what lies beyond, and the terms may bend out there.
    end, beyond = inner * points, rows.probs[-1]
    bends = (payoff.attachment > end) | ((payoff.top > end) & (payoff.limit < jnp.inf))
    bends &= held(jnp.asarray(jnp.inf)) > held(end)
    rest = lambda: LayeredTotal.of(gross, payoff).mean() - _mean_within(parts, points)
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
