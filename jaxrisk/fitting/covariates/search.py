"""The search for a model together with the effects of its covariates.

The compiled likelihood sees only each row's index, x . beta, and gives its slope in that. So it is
the same program for any columns, and the matrix stays with NumPy. Rows do not interact, so moving
all the indices at once gives each row's curvature, and the effects' whole Hessian with it.

Columns are centred and scaled for the search, which makes it the same in any unit.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.loss import Loss
from jaxrisk.fitting.bfgs import Trial
from jaxrisk.fitting.coordinates import Linear
from jaxrisk.fitting.covariates.design import Column, check_independent, check_levels, coded
from jaxrisk.fitting.covariates.rating import rescaled, tables_of
from jaxrisk.fitting.likelihoods.base import Likelihood, Responses
from jaxrisk.fitting.parameters import Parameter, Parameters, named_values
from jaxrisk.fitting.search import Search
from jaxrisk.numerics.accuracy import warn
from jaxrisk.numerics.checks import constant
from jaxrisk.numerics.labels import DataFrame, column_labels
from jaxrisk.numerics.loops.padding import padded
from jaxrisk.programs import Module, scalar_stage, stage

_NUDGE = 1e-5


class _Design(NamedTuple):
    """The covariates of one `part` of a model, which give the likelihood's index of that `kind`.

    Attributes:
        matrix: a row for each effect, less its entry of `centres` and over that of `spreads`.
        span: the effects' place among the free numbers.
    """

    part: str
    kind: str
    columns: list[Column]
    matrix: np.ndarray
    centres: np.ndarray
    spreads: np.ndarray
    span: slice

    @property
    def names(self) -> list[str]:
        prefix = self.part and f"{self.part}."
        return [prefix + name for column in self.columns for name in column.effects]


class Rated(Module):
    """A `law` at the centres of the columns, and the effects of the scaled columns.

    Attributes:
        centres, spreads: a vector for each of `parts`.
        parts: each one's name, whether it is a count, and whether its columns are centred.
    """

    law: Any
    effects: tuple[Array, ...]
    centres: tuple[Array, ...]
    spreads: tuple[Array, ...]
    parts: tuple[tuple[str, bool, bool], ...] = eqx.field(static=True)


def reported(model: Any) -> Any:
    """A `Rated` with its law at x = 0, and its effects in the columns' own units."""
    if not isinstance(model, Rated):
        return model
    law, effects = model.law, jnp.stack(model.effects) / jnp.concatenate(model.spreads)
    ends = np.cumsum([len(x) for x in model.centres])[:-1]
    each = zip(model.parts, model.centres, jnp.split(effects, ends), strict=True)
    for (part, counts, is_centred), centres, coefficients in each:
        law = rescaled(law, part, jnp.exp(-centres @ coefficients), counts) if is_centred else law
    return replace(model, law=law, effects=tuple(effects))


_loglik = scalar_stage(lambda law, likelihood, indices: likelihood.rated(indices)(law))
_with_indices = stage(lambda likelihood, indices: likelihood.rated(indices))


@stage
def _probe(
    parameters: Parameters,
    model: Rated,
    likelihood: Likelihood,
    free: Array,
    indices: dict[str, Array],
) -> tuple[Array, tuple[Array, dict[str, Array]]]:
    cost = lambda free, indices: -_loglik(parameters.model_at(model, free).law, likelihood, indices)
    return jax.value_and_grad(cost, (0, 1))(free, indices)


@dataclass(frozen=True)
class RatedSearch(Search):
    designs: tuple[_Design, ...]

    @staticmethod
    def of(plain: Search, covariates: DataFrame, rows: dict[str, tuple[int, Any]]) -> "RatedSearch":
        """`rows` has the number of each kind of row, and something with their labels."""
        law, parameters, designs, parts = plain.model, plain.parameters, [], []
        responses, first = plain.likelihood.responses(law), len(parameters.coordinate_names())
        for part, table in tables_of(covariates, tuple(responses)).items():
            chosen = _rows_for(table, responses[part], rows)
            is_centred = _absorbs(law, parameters, part, counts := chosen.kind == "count")
            designs.append(_design(part, table, rows[chosen.noun][1], chosen, is_centred, first))
            parts.append((part, counts, is_centred))
            first = designs[-1].span.stop

        names, leaves = [x for design in designs for x in design.names], len(jax.tree.leaves(law))
        taken = [*named_values(parameters.free + parameters.held, law), *names]
        if twice := [name for name in names if taken.count(name) > 1]:
            raise ValueError(f"two parameters would have the name {twice[0]!r}; rename that column")
        effects = tuple(Parameter(name, leaves + i, Linear()) for i, name in enumerate(names))
        centres = tuple(constant(design.centres) for design in designs)
        spreads = tuple(constant(design.spreads) for design in designs)
        model = Rated(law, (constant(0),) * len(names), centres, spreads, tuple(parts))
        parameters = replace(parameters, free=parameters.free + effects)
        return RatedSearch(parameters, model, plain.likelihood, tuple(designs))

    def _indices(self, free: np.ndarray) -> dict[str, Array]:
        return {x.kind: padded(free[x.span] @ x.matrix) for x in self.designs}

    def _by_row(self, free: np.ndarray, indices: dict[str, Any]) -> Any:
        return jax.device_get(_probe(self.parameters, self.model, self.likelihood, free, indices))

    def probe(self, free: np.ndarray) -> Trial:
        cost, (gradient, slopes) = self._by_row(free, self._indices(free))
        of_effects = [x.matrix @ slopes[x.kind][: x.matrix.shape[1]] for x in self.designs]
        gradient = np.concatenate([gradient[: self.designs[0].span.start], *of_effects])
        return Trial(free, float(cost), gradient)

    def _bends(self, free: np.ndarray) -> np.ndarray:
        bends = np.zeros((len(free),) * 2)
        first = self.designs[0].span.start
        indices = self._indices(free)
        for i in range(first):
            bends[i] = self._bend(free, i)
        bends[first:, :first] = bends[:first, first:].T
        for moved in self.designs:
            at = lambda step, kind=moved.kind: indices | {kind: np.asarray(indices[kind]) + step}
            above, below = (self._by_row(free, at(step))[1][1] for step in (_NUDGE, -_NUDGE))
            for other in self.designs:
                if (moved.kind == "claim") == (other.kind == "claim"):
                    curves = (above[other.kind] - below[other.kind])[: other.matrix.shape[1]]
                    bends[moved.span, other.span] = (
                        moved.matrix * curves @ other.matrix.T / (2 * _NUDGE)
                    )
        return bends

    def first_inverse(self, free: np.ndarray) -> np.ndarray | None:
        """Here the Hessian is cheap, and spares BFGS learning how the columns go together."""
        return self.at(free).inverse()

    def rough_model(self) -> Rated:
        return replace(self.model, law=self.likelihood.start(self.model.law))

    def fitted(self, free: np.ndarray) -> tuple[Any, Likelihood]:
        law = super().fitted(free)[0].law
        return law, _with_indices(self.likelihood, self._indices(free))

    def rating(self, free: np.ndarray, at_zero: Rated) -> tuple[Any, Any]:
        """Predictions start from the centres, since x = 0 may be too far away to hold."""
        law = Search.fitted(self, free)[0].law
        effects = {}
        for design, (part, _, is_centred) in zip(self.designs, self.model.parts, strict=True):
            values = free[design.span] / design.spreads
            effects[part] = list(map(tuple, design.columns)), design.centres, values
            if is_centred and abs(shift := design.centres @ values) > 5:
                near, far = (getattr(x, part, x) for x in (law, at_zero.law))
                _check_digits(near, far, float(shift))
        return at_zero.law, (law, effects)


def _check_digits(near: Distribution, far: Distribution, shift: float) -> None:
    """`far` should have the mean of `near`, times exp(-shift)."""
    means = np.array([far.mean(), near.mean()])
    with np.errstate(all="ignore"):
        is_kept = abs(np.log(means[0] / means[1]) + shift) < 1e-4 or means[1] == np.inf
    if not is_kept:
        warn(
            "x = 0 is so far from the data that the law there has lost its digits; the effects "
            "and predict are right, but centre such columns before you use Fit.model"
        )


def _rows_for(
    table: DataFrame, choices: list[Responses], rows: dict[str, tuple[int, Any]]
) -> Responses:
    """Those that are as many as the table's, without their padding."""
    first = table[names[0]] if (names := column_labels(table)) else table
    if not choices:
        raise TypeError("covariates cannot scale a severity that is a count")
    if not np.ndim(first):
        raise ValueError(
            f"the covariates must be a table of one or more columns, got {table!r:.80}"
        )
    for choice in choices:
        if len(first) == rows[choice.noun][0]:
            return choice._replace(
                weights=choice.weights[: len(first)], claims=choice.claims[: len(first)]
            )
    needed = " or ".join(f"{rows[choice.noun][0]:,} {choice.noun}" for choice in choices)
    raise ValueError(f"the covariates must have a row for each of {needed}, got {len(first):,}")


def _design(
    part: str, table: DataFrame, reference: DataFrame, rows: Responses, is_centred: bool, first: int
) -> _Design:
    columns, matrix = coded(table, reference)
    check_levels(columns, matrix, rows.claims * rows.weights, part and f"{part}.")
    shares = rows.weights / rows.weights.sum()
    # One row is taken off first, so that a constant column becomes exactly zero.
    centres = matrix[:, np.argmax(shares)] * is_centred
    matrix -= centres[:, None]
    matrix -= (means := matrix @ shares * is_centred)[:, None]
    products = matrix * shares @ matrix.T
    spreads = np.sqrt(np.diag(products)) + (np.diag(products) == 0)
    matrix /= spreads[:, None]
    span = slice(first, first + len(matrix))
    design = _Design(part, rows.kind, columns, matrix, centres + means, spreads, span)
    check_independent(design.names, products / spreads / spreads[:, None])
    return design


def _absorbs(law: Loss, parameters: Parameters, part: str, counts: bool) -> bool:
    """Whether the free parameters alone can multiply that part's mean."""
    if not counts and not hasattr(getattr(law, part, law), "_scaled"):
        return False
    leaves, structure = jax.tree.flatten(law)
    moved, changed = jax.tree.flatten(_halved(law, part, counts))
    free = {parameter.leaf for parameter in parameters.free}
    same = lambda i: i in free or np.array_equal(leaves[i], moved[i])
    return structure == changed and all(map(same, range(len(leaves))))


_halved = stage(lambda law, part, counts: rescaled(law, part, jnp.asarray(0.5), counts))
