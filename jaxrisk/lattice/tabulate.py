"""The table of a total on a grid: its masses, its atoms, and a last row for what is beyond."""

from functools import partial
from typing import Any, Literal, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.loss import Loss
from jaxrisk.distributions.rows import Rows
from jaxrisk.lattice.form import GridForm, Lattice
from jaxrisk.lattice.fourier import ROUNDING, Circle, bound_mass_beyond
from jaxrisk.lattice.rounding import Rule, on_grid
from jaxrisk.numerics.arithmetic import ratio, times
from jaxrisk.numerics.stretches import in_chunks
from jaxrisk.numerics.sums import sums_from
from jaxrisk.numerics.tracing import holds_nan, nan_where, tangent_only

Method = Literal["fft", "recursion"]

_LEAST_MASS = 2e-15  # what 1 - sum(masses) can tell from zero


@final
class GridTable(eqx.Module):
    """The rows of a total, and what is needed to split them by line.

    Attributes:
        noise: the error that wrapping and rounding may leave in a tail probability.
        exact: whether every amount on the grid lay on one of its points.
        last_row: the last point of the grid that has any mass.
        quadrature_error: what the model's own integrals may leave in a probability, if it has any.
    """

    rows: Rows
    form: GridForm
    circle: Circle
    noise: Array
    exact: Array
    last_row: Array
    quadrature_error: Array | None

    def parts(self) -> Array:
        """E[X_i; row], with one column for each line."""
        means = self.form.means()
        _, slope = jax.linearize(self._marked_masses, jnp.zeros_like(means))
        inside = lax.map(slope, jnp.eye(len(means))) * (self.rows.probs[:-1] > 0)
        beyond = times(self.rows.probs[-1] > 0, jnp.maximum(means - inside.sum(axis=1), 0))
        return jnp.column_stack([jnp.maximum(inside, 0), beyond]).T

    def weigh_parts(self, weights: Array) -> Array:
        """`weights @ parts()`, by one reverse pass however many lines there are."""
        means, last = self.form.means(), weights[-1]
        # The last row's parts are the means less all the others. Rows too faint to trust are
        # left in with it.
        relative = jnp.where(self.rows.probs[:-1] > ROUNDING / 100, weights[:-1] - last, 0.0)
        inside = jax.grad(lambda marks: relative @ self._marked_masses(marks))(
            jnp.zeros_like(means)
        )
        return inside + times(last, means)

    def _marked_masses(self, marks: Array) -> Array:
        return self.circle.invert(self.form.transform(self.circle.read, marks))


@partial(jax.jit, static_argnames=("size", "rule", "method"))
def tabulate(loss: Loss, step: Array, size: int, rule: Rule, method: Method) -> GridTable:
    return in_chunks(lambda loss, step: _tabulate(loss, step, size, rule, method), size)(loss, step)


def _tabulate(loss: Loss, step: Array, size: int, rule: Rule, method: Method) -> GridTable:
    form = on_grid(loss, step, size, rule)
    bound = bound_mass_beyond(form, size)
    circle = Circle.suited_to(form, bound, size)
    noise = jnp.maximum(10 * jnp.sqrt(bound * ROUNDING), _LEAST_MASS)

    masses = circle.invert_cleanly(form.transform(circle.read, None))
    if method == "recursion":
        # The two agree to rounding, and the FFT's derivative needs no record of every step.
        masses = lax.stop_gradient(form).recurse() + tangent_only(masses)
    values = values_on_grid(form, circle, step, masses)

    exact = form.is_exact()
    mass, value = _beyond(form, values, masses, step * size, bound, noise)
    spoilt = holds_nan((loss, step))
    rows = Rows(
        values=nan_where(spoilt, jnp.append(values, value)),
        probs=nan_where(spoilt, jnp.append(masses, mass)),
        widths=jnp.where(exact | (rule in ("upper", "lower")), 0.0, step),
        atoms=_atoms(form, circle, exact),
    )
    last_row = jnp.max(jnp.where(masses > 0, jnp.arange(size, dtype=float), 0)).astype(int)
    return GridTable(
        rows, form, circle, noise, exact, last_row, lax.stop_gradient(form).quadrature_error()
    )


def as_lattice(loss: Loss, step: Array, size: int, rule: Rule) -> tuple[Lattice, Array]:
    """The total of `loss` as one law on the grid, and the error of any quadrature behind it."""
    form = on_grid(loss, step, size, rule)
    if isinstance(form, Lattice):
        return form, jnp.zeros(())
    table = tabulate(loss, step, size, rule, "fft")
    values, probs, _, atoms = table.rows
    drift = probs[:-1] * tangent_only(values[:-1] - step * jnp.arange(size))
    excess, survival = times(probs[-1], values[-1] - size * step), sums_from(probs)[1:-1]
    law = Lattice(step, survival, excess, atoms, table.exact, drift if _drifts(form) else None)
    return law, jnp.zeros(()) if table.quadrature_error is None else table.quadrature_error


def values_on_grid(form: GridForm, circle: Circle, step: Array, masses: Array) -> Array:
    """The grid's points, with the derivatives that the total's atoms have as amounts move."""
    values = step * jnp.arange(circle.size, dtype=float)
    return values + ratio(_total_drift(form, circle), masses) if _drifts(form) else values


def _beyond(
    form: GridForm, values: Array, masses: Array, end: Array, bound: Array, noise: Array
) -> tuple[Array, Array]:
    """The mass beyond the grid and its mean, from what the grid leaves of 1 and of E[S]."""
    missing = 1 - masses.sum()
    limited_mean = values @ masses + missing * end
    # Single claims beyond the grid give a lower bound on the excess that has no noise in it.
    least = form.line_sums(lambda law: law.excess).sum()
    mass = jnp.minimum(missing, bound * (1 + 1e-9))
    excess = form.means().sum() - limited_mean
    excess = jnp.where((mass > noise) & (excess > least), excess, least)
    faint = jnp.where(least > _LEAST_MASS * limited_mean, jnp.minimum(bound, _LEAST_MASS), 0.0)
    mass = jnp.where(mass > _LEAST_MASS, mass, faint)
    return mass, end + times(ratio(1.0, mass), excess)


def _atoms(form: GridForm, circle: Circle, exact: Array) -> Array:
    """The mass that lies exactly on each point: the chance that no amount was rounded."""
    # In complex numbers, where a chance of zero has a finite slope.
    at_zero = form.transform(lambda law, _: law.atoms[:1] - (1 + 0j), None).real
    full = [law.atoms[..., 1:] for law in form.lattices() if law.atoms.shape[-1] > 1]
    if not full:
        return at_zero

    def read(law: Lattice, mark: Array | None) -> Array:
        return circle.forward(jnp.pad(law.atoms, (0, circle.size - len(law.atoms)))) - 1

    needed = ~exact & jnp.stack([atoms.any() for atoms in full]).any()
    return lax.cond(
        needed,
        lambda: circle.invert_cleanly(form.transform(read, None)),
        lambda: jnp.pad(at_zero, (0, circle.size - 1)),
    )


def _drifts(form: GridForm) -> list[Array]:
    return [law.drift for law in form.lattices() if law.drift is not None]


@jax.custom_jvp
def _total_drift(form: GridForm, circle: Circle) -> Array:
    """Zeros, with the derivative E[dS; S = point] that comes of atoms moving off their points."""
    return jnp.zeros(circle.size)


@_total_drift.defjvp
def _(primals: tuple[GridForm, Circle], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    form, circle = primals

    def read(law: Lattice, mark: Array | None) -> Array:
        return circle.read(law, None) + (0 if law.drift is None else circle.forward(law.drift))

    def masses(drifts: list[Array]) -> Array:
        return circle.invert(eqx.tree_at(_drifts, form, drifts).transform(read, None))

    return _total_drift(form, circle), jax.jvp(masses, (_drifts(form),), (_drifts(tangents[0]),))[1]
