"""How compiled code tells the user that an answer may be wrong.

A program cannot warn without a host callback, so it returns a `Figure`: its answer with a
`Doubt`, which the Python caller turns into a warning.
"""

import contextlib
import inspect
import warnings
from collections.abc import Callable
from enum import IntEnum
from functools import reduce, wraps
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.numerics.tracing import holds_nan, known, nan_where, nodes_of
from jaxrisk.programs import Module, stage

_NOT_THE_USERS = str(Path(__file__).parents[1]), contextlib.__file__


class AccuracyWarning(UserWarning):
    """An answer may miss its tolerance. The message says what to change.

    >>> from jaxrisk import AccuracyWarning, Exponential, Grid, aggregate
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as seen:
    ...     warnings.simplefilter("always", AccuracyWarning)
    ...     losses = aggregate(Exponential(1), Grid(step=5, size=64))
    >>> print("too coarse" in str(seen[0].message))
    True
    """


class Doubt(IntEnum):
    """Reasons to distrust an answer, mildest first, so that `maximum` combines them."""

    NONE = 0
    COARSE_STEP = 1
    FLAT_CDF = 2
    QUADRATURE = 3
    FRAILTY = 4
    TIED_TAILS = 5
    COARSE_MARGIN = 6
    FEW_PATHS = 7
    UNSEEN_TAIL = 8
    INFINITE_MOMENT = 9
    FAR_TAIL = 10
    NO_CGF = 11
    BEYOND_GRID = 12
    LOST_CGF = 13
    LOST_COV = 14

    def when(self, condition: ArrayLike) -> Array:
        """This doubt where `condition` holds, and none elsewhere."""
        return jnp.where(condition, int(self), 0)


NO_DOUBT = 0

_ADVICE = {
    Doubt.COARSE_STEP: "this quantile is too few steps from zero for the grid to resolve it; "
    "pass a Grid with a smaller step (it need only reach this quantile)",
    Doubt.FLAT_CDF: "the cdf is flat to within rounding at this level, so the quantile could be "
    "anywhere across that gap; move the level a little, use TVaR, or see bounds",
    Doubt.QUADRATURE: "the integral of this distortion did not settle to 1e-6; "
    "smooth its jumps, or use VaR or TVaR",
    Doubt.FRAILTY: "the integral over the copula's states did not settle to 1e-6, since the "
    "dependence is too strong or the tails too heavy; check the result against simulate",
    Doubt.TIED_TAILS: "this covariance rests on tails that are rarer than the lines' tables reach, "
    "and may be too low; cap the claims with a Layer, or use VaR or TVaR",
    Doubt.COARSE_MARGIN: "the rounding of a line's claims is too coarse for the table that it is "
    "drawn from; pass aggregate(line, level=0.999999) as that line",
    Doubt.FEW_PATHS: "less than one simulated path lies beyond this level; simulate more paths",
    Doubt.UNSEEN_TAIL: "this exponential moment rests on paths too rare to have been simulated; "
    "take the measure of the model itself, which is exact",
    Doubt.INFINITE_MOMENT: "the model's tail is so heavy that the true value is infinite, "
    "and any simulated value understates it; use VaR, or aggregate",
    Doubt.FAR_TAIL: "this answer depends on probabilities too far in the tail for their digits to "
    "have been kept; ask for a lower level, amount or risk aversion",
    Doubt.NO_CGF: "this model's cumulant generating function is not known; "
    "take the measure of simulate(model, key, paths)",
    Doubt.BEYOND_GRID: "this answer depends on the tail beyond the grid, or below its rounding "
    "noise; pass aggregate a higher level, or a Grid that reaches further",
    Doubt.LOST_CGF: "under this copula the cumulant generating function is infinite there, or "
    "rests too far in the tail to be followed; ask for a lower level or risk aversion, or take the "
    "measure of simulate(model, key, paths)",
    Doubt.LOST_COV: "a covariance of these lines rests too far in their tails to be followed; "
    "cap the claims with a Layer, or use VaR or TVaR",
}

_GROSS = np.isin(
    np.arange(len(Doubt)),
    [
        *(Doubt.COARSE_STEP, Doubt.COARSE_MARGIN, Doubt.FEW_PATHS, Doubt.INFINITE_MOMENT),
        *(Doubt.FAR_TAIL, Doubt.NO_CGF, Doubt.BEYOND_GRID, Doubt.LOST_CGF, Doubt.LOST_COV),
    ],
)


class Figure(NamedTuple):
    """A value, with any doubt about it."""

    value: Array
    doubt: ArrayLike = NO_DOUBT

    def doubted(self, *doubts: ArrayLike) -> "Figure":
        """With the worst of its own doubts and these."""
        return Figure(self.value, worst(self.doubt, *doubts))

    def map(self, function: Callable[[Array], Array]) -> "Figure":
        """A function of the value, or of stacked values, which keeps their worst doubt."""
        return Figure(function(self.value), worst(self.doubt))


def worst(*doubts: ArrayLike) -> ArrayLike:
    held = [jnp.max(x) if np.ndim(x) else x for x in doubts if x is not NO_DOUBT]
    return reduce(jnp.maximum, held) if held else NO_DOUBT


class Doubted(Module):
    """A table that knows whether it can be trusted."""

    doubt: eqx.AbstractVar[Array]


def doubt_in(tree: object) -> Array:
    """The worst doubt of the tables in `tree`."""
    return jnp.array([NO_DOUBT, *(table.doubt.max() for table in nodes_of(tree, Doubted))]).max()


def warn(message: str, kind: type[Warning] = AccuracyWarning) -> None:
    """Raise a warning that points at the user's own line."""
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, kind, stacklevel=depth)


def warn_if_doubtful(answer: Array, doubt: ArrayLike) -> Array:
    """Warn of any doubt. Under tracing nothing can, so an answer that may be far off is NaN."""
    seen = known(doubt)
    if seen is None:
        return _nan_if_gross(answer, doubt)
    if not seen.any() or known(_is_moot(answer, seen.max())):
        return answer
    if (reason := Doubt(seen.max())) in (Doubt.LOST_CGF, Doubt.LOST_COV):
        raise ValueError(_ADVICE[reason])
    warn(_ADVICE[reason])
    return answer


@stage
def _is_moot(answer: Array, doubt: Array) -> Array:
    """No covariance can change a variance that is infinite."""
    is_of_cov = (doubt == int(Doubt.TIED_TAILS)) | (doubt == int(Doubt.LOST_COV))
    return is_of_cov & (answer == jnp.inf).all()


@stage
def _nan_if_gross(answer: Array, doubt: Array) -> Array:
    return nan_where(jnp.asarray(_GROSS)[doubt] & ~_is_moot(answer, doubt), answer)


def compiled(function: Callable[..., Figure]) -> Callable[..., Array]:
    """Compile `function(subject, *args)` into one that gives its value, and warns of any doubt.

    The answer is NaN if a parameter of `subject` failed its check under tracing.
    """

    @stage
    @wraps(function)
    def program(subject: object, *args: object) -> Figure:
        answer, doubt = function(subject, *args)
        return Figure(nan_where(holds_nan(subject), answer), doubt)

    @wraps(function)
    def call(subject: object, *args: object) -> Array:
        return warn_if_doubtful(*program(subject, *args))

    return call
