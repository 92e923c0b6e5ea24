"""Each line's part of a total that has a `JointLaw`.

A line has a sum over claims, and a second such sum times H(T) / T: its own claims' rests, and its
part of T. A treaty with no aggregate terms has only the first.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.derived.ramp import Ramp
from jaxrisk.distributions.loss import with_fields
from jaxrisk.lattice.drift import as_slope, in_step
from jaxrisk.lattice.form import Lattice, Marked
from jaxrisk.models.events.slots import contents
from jaxrisk.models.reinsurance.joint_law import Claim, JointLaw, Moves
from jaxrisk.models.reinsurance.treaty import Programme
from jaxrisk.numerics.arithmetic import ratio


def marked_lines(law: JointLaw, total: Lattice, marks: Array) -> Marked:
    """The sum of marks[i] times line i, as a part of the `total`."""
    factors = _factors(law)

    def of_term(term: Array) -> Array:
        own = lambda x: (x.marked.amounts + x.marked.drift)[term]
        return _under_marks(law, marks, lambda x: x.masses, own, factors[term])

    amounts = lax.map(of_term, jnp.arange(len(factors))).sum(axis=0)
    moving = law.moving()._replace(drifts=_drifts(law.form))
    like = jnp.broadcast_to(total.survival, (len(marks), 2, len(amounts)))
    moved = as_slope(_moved, like, moving, (law, jnp.eye(len(marks))))
    return in_step(total, amounts, *jnp.tensordot(marks, moved, 1))


def _nodes(law: JointLaw) -> Array:
    return law.axes.unit * jnp.arange(law.axes.along.size)


def _factors(law: JointLaw) -> Array:
    """What multiplies each of a line's sums, at each point of T's grid."""
    both = jnp.stack([jnp.ones(law.axes.along.size), ratio(law.axes.values, _nodes(law))])
    return both[: contents(law.form)[0].marked.amounts.shape[-4]]


def _drifts(form: Any) -> list[tuple[Array, Array]]:
    return [(claim.drifts, claim.marked.products) for claim in contents(form)]


def _under_marks(law: JointLaw, marks: Array, masses: Any, amounts: Any, weights: Array) -> Array:
    """The sum over claims and lines of marks[i] E[amounts[i] weights[T]; total = point]."""

    def marked(marks: Array) -> Array:
        def pick(claim: Claim, own: Array | None) -> Array:
            own = marks if law.by_treaty else own
            return masses(claim) + (0 if own is None else jnp.tensordot(own, amounts(claim), 1))

        return law.masses(pick, weights, marks=None if law.by_treaty else marks)

    return jax.jvp(marked, (jnp.zeros_like(marks),), (marks,))[1] * law.axes.fft.powers(+1)


def _moved(moves: Moves, law: JointLaw, lines: Array) -> Array:
    """For each line X, what its factor adds to E[dX; point] as T moves; and E[X d total; point]."""
    factors = _factors(law)
    terms, is_direct = np.tile(np.arange(len(factors)), 2), np.repeat([True, False], len(factors))
    weights = jnp.concatenate([factors, factors * law.slopes])
    if len(factors) > 1:
        terms, is_direct = np.append(terms, 1), np.append(is_direct, False)
        weights = jnp.vstack([weights, ratio(law.slopes - factors[1], _nodes(law))])

    def of_kind(marks: Array, term: Array, is_direct: Array, weights: Array) -> Array:
        def moved(moves: Moves) -> Array:
            form = eqx.tree_at(
                lambda x: jax.tree.leaves(_drifts(x)), law.form, jax.tree.leaves(moves.drifts)
            )
            pushed = lambda masses, drifts: masses + law.pushed(masses, drifts, moves, is_direct)
            return _under_marks(
                with_fields(law, form=form),
                marks,
                lambda x: pushed(x.masses, x.drifts),
                lambda x: jax.vmap(pushed)(x.marked.amounts[term], x.marked.products[term]),
                weights * (1 + is_direct * moves.values),
            )

        return jax.jvp(moved, (jax.tree.map(jnp.zeros_like, moves),), (moves,))[1]

    def of_line(marks: Array) -> Array:
        kinds = lax.map(lambda kind: of_kind(marks, *kind), (terms, is_direct, weights))
        return jnp.stack([kinds[2 * len(factors) :].sum(0), kinds[: 2 * len(factors)].sum(0)])

    return lax.map(of_line, lines)


def payments(law: JointLaw, treaty: Programme) -> Array:
    """E[what the pivot pays; total = point], for a total that its terms do not move."""
    own = jax.tree.map(lambda x: x[None], treaty)
    payment = Ramp.of_layers(0.0, own.shares, own.deductibles, own.covers)
    paid = law.masses(lambda claim, _: claim.masses, payment(_nodes(law))) * law.axes.fft.powers(+1)
    slopes = payment.slope_at(_nodes(law))
    return paid + as_slope(
        _through_claims, paid, (treaty.attachments, treaty.limits), (law, slopes)
    )


def _through_claims(moves: tuple[Array, Array], law: JointLaw, slopes: Array) -> Array:
    """The attachment takes from each claim within the layer, and the limit adds to each above."""

    def moved(attachment: Array, limit: Array) -> Array:
        scales = jnp.stack([1.0, 1 - attachment, 1 + limit])[:, None]
        return law.masses(lambda claim, _: claim.masses * scales, slopes)

    return jax.jvp(moved, (0.0, 0.0), moves)[1] * law.axes.fft.powers(+1)
