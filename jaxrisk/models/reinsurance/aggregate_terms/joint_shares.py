"""Each line's part of a total that has a `JointLaw`.

A line has a sum over claims, and a second such sum times H(T) / T: its own claims' rests, and its
part of T. A treaty with no aggregate terms has only the first.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.derived.ramp import Tower
from jaxrisk.lattice.drift import as_slope, in_step
from jaxrisk.lattice.form import Lattice, Marked
from jaxrisk.models.events.slots import contents
from jaxrisk.models.reinsurance.aggregate_terms.cut_claim import Claim
from jaxrisk.models.reinsurance.aggregate_terms.joint_law import JointLaw, Moves
from jaxrisk.models.reinsurance.treaty import Programme
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.programs import stage


def marked_lines(law: JointLaw, total: Lattice, marks: Array) -> Marked:
    """The sum of marks[i] times line i, as a part of the `total`."""
    amounts = _amounts(law, marks)
    like = jnp.broadcast_to(total.survival, (len(marks), 2, len(amounts)))
    moved = as_slope(_moved, like, law.moving(), (law, jnp.eye(len(marks))))
    return in_step(total, amounts, *jnp.tensordot(marks, moved, 1))


@stage
def _amounts(law: JointLaw, marks: Array) -> Array:
    def of_term(term: Array) -> Array:
        amounts_in = lambda x: (x.marked.amounts + x.marked.drift)[term]
        return _under_marks(law, marks, lambda x: x.masses, amounts_in, factors[term])

    factors = _factors(law)
    return lax.map(of_term, jnp.arange(len(factors))).sum(axis=0)


def _factors(law: JointLaw) -> Array:
    """What multiplies each of a line's sums, at each point of T's grid."""
    both = jnp.stack([jnp.ones(law.axes.along.size), ratio(law.axes.values, law.axes.nodes)])
    return both[: contents(law.form)[0].marked.amounts.shape[-4]]


def _under_marks(
    law: JointLaw,
    marks: Array,
    masses: Callable[[Claim], Array],
    amounts: Callable[[Claim], Array],
    weights: Array,
) -> Array:
    """The sum over claims and lines of marks[i] E[amounts[i] weights[T]; total = point]."""

    def marked(marks: Array) -> Array:
        def pick(claim: Claim, line_marks: Array | None) -> Array:
            line_marks = marks if law.by_treaty else line_marks
            return masses(claim) + (
                0 if line_marks is None else jnp.tensordot(line_marks, amounts(claim), 1)
            )

        return law.masses(pick, weights, marks=None if law.by_treaty else marks)

    return jax.jvp(marked, (jnp.zeros_like(marks),), (marks,))[1] * law.axes.fft.powers(+1)


def _moved(moves: Moves, law: JointLaw, lines: Array) -> Array:
    """For each line X, what its factor adds to E[dX; point] as T moves; and E[X d total; point]."""
    factors = _factors(law)
    terms, is_direct = np.tile(np.arange(len(factors)), 2), np.repeat([True, False], len(factors))
    weights = jnp.concatenate([factors, factors * law.slopes])
    if len(factors) > 1:
        terms, is_direct = np.append(terms, 1), np.append(is_direct, False)
        weights = jnp.vstack([weights, ratio(law.slopes - factors[1], law.axes.nodes)])

    def of_kind(marks: Array, term: Array, is_direct: Array, weights: Array) -> Array:
        def parts(law: JointLaw, pushed: Callable[[Array, Array], Array], factors: Array) -> Array:
            masses = lambda x: pushed(x.masses, x.drifts)
            amounts = lambda x: jax.vmap(pushed)(x.marked.amounts[term], x.marked.products[term])
            return _under_marks(law, marks, masses, amounts, weights * factors)

        return law.slope_of(parts, moves, is_direct)

    def of_line(marks: Array) -> Array:
        kinds = lax.map(lambda kind: of_kind(marks, *kind), (terms, is_direct, weights))
        return jnp.stack([kinds[2 * len(factors) :].sum(0), kinds[: 2 * len(factors)].sum(0)])

    return lax.map(of_line, lines)


def payments(law: JointLaw, treaty: Programme) -> Array:
    """E[what the treaty pays; total = point], for a total that its terms do not move."""
    programme = jax.tree.map(lambda x: x[None], treaty)
    payment = Tower.of_layers(0.0, programme.shares, programme.deductibles, programme.covers)
    amounts, slopes = payment(law.axes.nodes), payment.slope_at(law.axes.nodes)
    paid = _weighed(law, amounts)
    return paid + as_slope(
        _through_claims, paid, (treaty.attachments, treaty.limits), (law, slopes)
    )


@stage
def _weighed(law: JointLaw, weights: Array) -> Array:
    return law.masses(lambda claim, _: claim.masses, weights) * law.axes.fft.powers(+1)


def _through_claims(moves: tuple[Array, Array], law: JointLaw, slopes: Array) -> Array:
    """The attachment takes from each claim within the layer, and the limit adds to each above."""

    def moved(attachment: Array, limit: Array) -> Array:
        scales = jnp.stack([1.0, 1 - attachment, 1 + limit])[:, None]
        return law.masses(lambda claim, _: claim.masses * scales, slopes)

    return jax.jvp(moved, (0.0, 0.0), moves)[1] * law.axes.fft.powers(+1)
