"""The table of a total on a grid: its masses, its atoms, and a last row for what is beyond.

The masses are the inverse FFT of the total's transform. What they leave of 1, and of the exact
mean, fixes the last row. A derivative of the same transform in a mark on line i gives E[X_i; S =
s].
"""

from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Literal, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.loss import ExactLoss
from jaxrisk.distributions.tables.rows import Rows
from jaxrisk.lattice.discretization import on_grid
from jaxrisk.lattice.drift import overtaken, total_drift
from jaxrisk.lattice.form import GridForm, Lattice, LineTransforms, Rule
from jaxrisk.lattice.many_claims import origin_and_bound, sharpened, without_ripples
from jaxrisk.lattice.tilted_fft import FAINTEST_ROW, ROUNDING, TiltedFFT, bound_mass_beyond
from jaxrisk.numerics.arithmetic import ratio, times
from jaxrisk.numerics.checks import Floats
from jaxrisk.numerics.loops.chunking import in_chunks
from jaxrisk.numerics.loops.masking import in_any_member
from jaxrisk.numerics.sums import sums_from
from jaxrisk.numerics.tracing import drift_of, holds_nan, nan_where, tangent_only
from jaxrisk.programs import Module, is_concrete, remembered, stage

Method = Literal["fft", "recursion"]

ANYWHERE = np.full((), np.inf)
"""The `highest` origin of a grid that slides freely."""

_LEAST_MASS = 2e-15  # what 1 - sum(masses) can tell from zero


@final
class GridTable(Module):
    """The rows of a total, and what is needed to split them by line.

    Attributes:
        noise: the error that wrapping and rounding may leave in a tail probability.
        exact: whether every amount on the grid lay on one of its points.
        last_row: the last point of the grid that has any mass.
        quadrature_error: what the model's own integrals may leave in a probability, if it has any.
        drift: see `Lattice`. The last row's value moves too, so only this tells if an atom does.
        lines: the form's `line_transforms`, once `for_shares` has built them.
    """

    rows: Rows
    form: GridForm
    fft: TiltedFFT
    noise: Array
    exact: Array
    last_row: Array
    quadrature_error: Array | None
    drift: Array | None = None
    lines: LineTransforms | None = None

    @property
    def error(self) -> Array:
        """`quadrature_error`, or zero if there is no quadrature."""
        return jnp.zeros(()) if self.quadrature_error is None else self.quadrature_error

    def for_shares(self) -> "GridTable":
        """With what every measure's shares would each have to build."""
        if self.lines or not self.form.is_costly():
            return self
        return replace(self, lines=_line_transforms(self))

    def parts(self) -> Array:
        """E[X_i; row], with one column for each line."""
        means = self.form.means()
        if lines := self.for_shares().lines:
            inside = lines.by_line(self.fft.invert)
        else:
            marked = partial(_marked_masses, self.form, self.fft)
            inside = lax.map(jax.linearize(marked, jnp.zeros_like(means))[1], jnp.eye(len(means)))
        inside *= self.rows.probs[:-1] > 0
        beyond = times(self.rows.probs[-1] > 0, jnp.maximum(means - inside.sum(axis=1), 0))
        inside = overtaken(jnp.maximum(inside, 0), self.form, self.fft, self.rows)
        return jnp.column_stack([inside, beyond]).T

    def weigh_parts(self, weights: Array, unit: Array) -> Array:
        """`unit * weights @ parts()`, by at most one reverse pass however many lines there are."""
        if is_concrete((weights, self.rows)):
            held = np.asarray(weights)[np.asarray(self.rows.probs) > 0]
            if held.size and (held == held[0]).all():  # as for a measure that reads only moments
                return _weigh_means(self.form, held[0], unit)
        return _weigh_parts(self.form, self.for_shares().lines, self.fft, self.rows, weights, unit)


_of_form = stage(lambda form, fft: form.line_transforms(fft.read))
_line_transforms = remembered(lambda table: _of_form(table.form, table.fft), attrgetter("form"))
_weigh_means = stage(lambda form, weight, unit: unit * times(weight, form.means()))


def _marked_masses(form: GridForm, fft: TiltedFFT, marks: Array) -> Array:
    return fft.invert(form.transform(fft.read, marks))


def marked_amounts(form: GridForm, size: int, marks: Array) -> Array:
    """To first order, the sum of marks[i] E[X_i; S = point]."""
    marked = partial(_marked_masses, form, _outline(form, size, False)[0])
    return jax.jvp(marked, (jnp.zeros_like(marks),), (marks,))[1]


@stage
def _weigh_parts(
    form: GridForm,
    lines: LineTransforms | None,
    fft: TiltedFFT,
    rows: Rows,
    weights: Array,
    unit: Array,
) -> Array:
    means, last = form.means(), weights[-1]
    # The last row's parts are the means less all the others. Rows too faint to trust are
    # left in with it.
    relative = jnp.where(rows.probs[:-1] > FAINTEST_ROW, weights[:-1] - last, 0.0)
    (cotangent,) = jax.vjp(fft.invert, jnp.zeros(fft.size // 2 + 1, complex))[1](relative)
    weigh = lambda transforms: (transforms @ cotangent).real
    within = lines.by_line(weigh) if lines else form.slopes(fft.read, cotangent)
    return unit * (overtaken(within, form, fft, rows, relative) + times(last, means))


@stage
def tabulate(
    loss: ExactLoss,
    step: Array,
    size: int,
    rule: Rule,
    method: Method,
    highest: Floats | None = None,
    *,
    is_whole: bool = False,
) -> GridTable:
    """The table on a grid from zero; or on one that slides up to the law, as far as `highest`.

    `is_whole` says that the grid holds every value of the total, and rounds none.
    """

    def of_one(loss: ExactLoss, step: Array, highest: Floats | None) -> GridTable:
        form, fft, bound, sums = laid_on_grid(loss, step, size, rule, highest, is_whole)
        masses = _masses(form, fft)
        if method == "recursion":
            # The two agree to rounding, and the FFT's derivative needs no record of every step.
            masses = _recurse(lax.stop_gradient(form), masses)
        exact = form.is_exact()
        atoms = jnp.zeros(1) if is_whole else _atoms(form, fft, exact)
        width = jnp.where(exact | (rule in ("upper", "lower")), 0.0, step)
        drift = total_drift(form, fft, masses)
        values, probs, noise, last_row = with_last_row(
            masses, drift, step, bound, sums, holds_nan((loss, step)), fft.origin
        )
        if fft.origin is not None:
            probs, noise = without_ripples(probs), jnp.maximum(noise, bound * jnp.exp(-fft.tilt))
        error = lax.stop_gradient(form).quadrature_error()
        rows = Rows(values, probs, width, atoms)
        return GridTable(rows, form, fft, noise, exact, last_row, error, drift)

    return in_chunks(of_one, size)(loss, step, highest)


def laid_on_grid(
    loss: ExactLoss,
    step: Array,
    size: int,
    rule: Rule,
    highest: Floats | None,
    is_whole: bool = False,
) -> tuple[GridForm, TiltedFFT, Array, tuple[Array, Array]]:
    """The form, and its `_outline`."""
    form = on_grid(loss, step, size, rule)
    if highest is None or form.is_costly():
        return form, *_outline(form, size, is_whole)
    outline = _outline(form, size, False, origin_and_bound(form, size, highest / step))
    return sharpened(loss, form, step, size) if rule == "mean" else form, *outline


@stage
def _outline(
    form: GridForm, size: int, is_whole: bool, slid: tuple[Array, Array] | None = None
) -> tuple[TiltedFFT, Array, tuple[Array, Array]]:
    """The circle, a bound on the mass beyond the grid, the mean, and the claims' own excess."""
    origin, bound = slid or (None, jnp.zeros(()) if is_whole else bound_mass_beyond(form))
    sums = form.means().sum(), form.line_sums(lambda law: law.excess).sum()
    return TiltedFFT.suited_to(form, bound, size, origin), bound, sums


@stage
def _masses(form: GridForm, fft: TiltedFFT) -> Array:
    fft = fft if form.is_costly() else fft.in_any_order()  # states are transformed many at a time
    return fft.invert_cleanly(form.transform(fft.read, None))


@stage
def _recurse(form: GridForm, by_fft: Array) -> Array:
    return form.recurse() + tangent_only(by_fft)


@stage
def with_last_row(
    masses: Array,
    drift: Array | None,
    step: Array,
    bound: Array,
    sums: tuple[Array, Array],
    invalid: Array,
    origin: Array | None = None,
) -> tuple[Array, Array, Array, Array]:
    """The values and probabilities with a row for what is beyond, the noise, and the last row."""
    size, values = len(masses), moved_points(step, drift, masses)
    noise = jnp.maximum(10 * jnp.sqrt(bound * ROUNDING), _LEAST_MASS)
    start = 0.0 if origin is None else step * origin
    mass, value = _beyond(sums[0] - start, sums[1], values, masses, step * size, bound, noise)
    last_row = jnp.max(jnp.where(masses > 0, jnp.arange(size, dtype=float), 0)).astype(int)
    values, probs = start + jnp.append(values, value), jnp.append(masses, mass)
    return nan_where(invalid, values), nan_where(invalid, probs), noise, last_row


def as_lattice(loss: ExactLoss, step: Array, size: int, rule: Rule) -> tuple[Lattice, Array]:
    """The total of `loss` as one law on the grid, and the error of any quadrature behind it."""
    form = on_grid(loss, step, size, rule)
    if isinstance(form, Lattice):
        return form, jnp.zeros(())
    table = tabulate(loss, step, size, rule, "fft")
    return lattice_of(table.rows, step, table.exact, table.drift), table.error


def lattice_of(rows: Rows, step: Array, exact: Array, drift: Array | None) -> Lattice:
    (values, probs, _, atoms), size = rows, len(rows.values) - 1
    excess, survival = times(probs[-1], values[-1] - size * step), sums_from(probs)[1:-1]
    atoms = jnp.where(exact, probs[: len(atoms)], atoms)
    return Lattice(step, survival, excess, atoms, exact, drift)


def moved_points(step: Array, drift: Array | None, masses: Array) -> Array:
    """The grid's points, with the derivatives that the total's atoms have as amounts move."""
    values = step * jnp.arange(len(masses), dtype=float)
    return values if drift is None else values + drift_of(ratio(1.0, masses), drift)


def _beyond(
    mean: Array, least: Array, values: Array, masses: Array, end: Array, bound: Array, noise: Array
) -> tuple[Array, Array]:
    """The mass beyond the grid and its mean, from what the grid leaves of 1 and of E[S].

    Single claims beyond the grid give the `least` excess, a lower bound with no noise in it.
    """
    missing = 1 - masses.sum()
    limited_mean = values @ masses + missing * end
    mass = jnp.minimum(missing, bound * (1 + 1e-9))
    excess = mean - limited_mean
    excess = jnp.where((mass > noise) & (excess > least), excess, least)
    faint = jnp.where(least > _LEAST_MASS * limited_mean, jnp.minimum(bound, _LEAST_MASS), 0.0)
    mass = jnp.where(mass > _LEAST_MASS, mass, faint)
    return mass, end + times(ratio(1.0, mass), excess)


def _atoms(form: GridForm, fft: TiltedFFT, exact: Array) -> Array:
    """The mass that lies exactly on each point: the chance that no amount was rounded."""
    at_zero = _atom_at_zero(form) * (fft.first == 0)
    if all(law.atoms.shape[-1] == 1 for law in form.lattices()):
        return at_zero
    is_needed, alone = ~exact & _has_atoms_above_zero(form), jnp.pad(at_zero, (0, fft.size - 1))
    by_fft = lambda: jnp.where(is_needed, _atoms_by_fft(form, fft), alone)
    return lax.cond(in_any_member(is_needed), by_fft, lambda: alone)


@stage
def _atom_at_zero(form: GridForm) -> Array:
    # In complex numbers, where a chance of zero has a finite slope.
    return form.transform(lambda law, _: law.atoms[:1] - (1 + 0j), None).real


def _has_atoms_above_zero(form: GridForm) -> Array:
    return jnp.stack([law.atoms[..., 1:].any() for law in form.lattices()]).any()


@stage
def _atoms_by_fft(form: GridForm, fft: TiltedFFT) -> Array:
    def read(law: Lattice, mark: Array | None) -> Array:
        return fft.forward(jnp.pad(law.atoms, (0, fft.size - len(law.atoms)))) - 1

    return fft.invert_cleanly(form.transform(read, None))
