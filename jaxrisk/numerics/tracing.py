"""Tools for code that runs both eagerly and under JAX's transformations."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxrisk.numerics.custom_derivatives import custom_jvp
from jaxrisk.numerics.sums import total
from jaxrisk.programs import is_concrete, is_staging, on_device

Tree = TypeVar("Tree")
Node = TypeVar("Node")
Value = TypeVar("Value")

Reason = str | Callable[[int], str]
"""An error's message, or what gives it from the flat position of the first bad entry."""


def nodes_of(tree: object, kind: type[Node]) -> list[Node]:
    """The outermost parts of `tree` that are of this kind."""
    is_one = lambda node: isinstance(node, kind)
    return list(filter(is_one, jax.tree.leaves(tree, is_leaf=is_one)))


def map_nodes(change: Callable[[Node], object], tree: Tree, kind: type[Node]) -> Tree:
    """`tree`, with each of those parts changed."""
    is_one = lambda node: isinstance(node, kind)
    return jax.tree.map(lambda node: change(node) if is_one(node) else node, tree, is_leaf=is_one)


def with_leaves(tree: Tree, changed: Mapping[int, object]) -> Tree:
    """`tree`, with the leaves at these flat positions replaced."""
    leaves, structure = jax.tree.flatten(tree)
    return structure.unflatten(changed.get(i, leaf) for i, leaf in enumerate(leaves))


@contextmanager
def setting(variable: ContextVar[Value], value: Value) -> Iterator[Value]:
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def known(x: Any) -> np.ndarray | None:
    """The value of `x`, or None under `jit` and `vmap`. A bare `grad` does know its values."""
    if isinstance(x, Tracer):
        x = lax.stop_gradient(x)
    return None if isinstance(x, Tracer) else np.asarray(x)


def as_numpy(x: Array | np.ndarray) -> Array | np.ndarray:
    """A NumPy array unless it is traced, so that work on it compiles nothing."""
    return x if isinstance(x, Tracer) else np.asarray(x)


def as_known(tree: Tree) -> Tree | None:
    """`tree` without its derivatives, or None under `jit` and `vmap`."""
    if is_concrete(tree):
        return tree
    if is_staging() or any(known(x) is None for x in jax.tree.leaves(tree)):
        return None
    return jax.tree.map(lambda x: on_device(known(x)), tree)


def value_of(x: Any, refusal: str = "this value must be known, and not traced") -> np.ndarray:
    """`known`, where nothing can be done without the value."""
    if (value := known(x)) is None:
        raise TypeError(refusal)
    return value


def values_of(tree: Tree, refusal: str) -> Tree:
    """`as_known`, where nothing can be done without the values."""
    if (values := as_known(tree)) is None:
        raise TypeError(refusal)
    return values


def require_concrete(tree: object, refusal: str) -> None:
    """For work that has no derivative either."""
    if not is_concrete(tree):
        raise TypeError(refusal)


def refuse(is_bad: ArrayLike, reason: Reason) -> bool:
    """Raise a ValueError if any entry is known to be bad. It gives whether they are known."""
    if (seen := known(is_bad)) is not None and seen.any():
        raise ValueError(reason if isinstance(reason, str) else reason(int(seen.argmax())))
    return seen is not None


def checked(x: Tree, is_bad: ArrayLike, reason: Reason) -> Tree:
    """`x`, unless `refuse` raises. Under tracing nothing can, so it is then NaN if it is bad."""
    return x if refuse(is_bad, reason) else nan_throughout(is_bad, x)


def is_below(x: Array | float, y: Array | float) -> ArrayLike:
    """`x < y`, in NumPy if both are known. JAX would compile a program for this one step."""
    seen = known(x), known(y)
    return x < y if seen[0] is None or seen[1] is None else seen[0] < seen[1]


def tangent_only(x: Array) -> Array:
    """Zero, with the derivative of `x`."""
    return x - lax.stop_gradient(x)


def clip_value(x: Array, low: ArrayLike, high: ArrayLike | None) -> Array:
    """For bounds that only rounding can pass: the derivative stays that of `x`."""
    return lax.stop_gradient(jnp.clip(x, low, high)) + tangent_only(x)


def nan_where(bad: ArrayLike, x: Array) -> Array:
    """NaN where `bad`. It multiplies, since a `where` would leave a gradient of zero."""
    return x * jnp.where(bad, jnp.nan, 1.0)


def nan_throughout(bad: ArrayLike, tree: Tree) -> Tree:
    """`nan_where`, in every leaf that is a float."""
    is_float = lambda x: jnp.issubdtype(jnp.result_type(x), jnp.floating)
    return jax.tree.map(lambda x: nan_where(bad, x) if is_float(x) else x, tree)


def holds_nan(tree: object) -> Array:
    """Whether a failed check left NaN in `tree`. Checks fill whole arrays, so one entry tells."""
    arrays = filter(_is_float_array, jax.tree.leaves(tree))
    firsts = [x if x.ndim == 0 else x[(0,) * x.ndim] for x in arrays]
    return jnp.isnan(total(jnp.abs(jnp.stack([jnp.zeros(()), *firsts]))))


def _is_float_array(leaf: object) -> bool:
    return isinstance(leaf, Array) and leaf.size > 0 and jnp.issubdtype(leaf.dtype, jnp.floating)


def refuse_gradient(tree: Tree, reason: str) -> Tree:
    """Return `tree`, but raise a TypeError that gives `reason` if it is being differentiated."""
    return jax.tree.map(lambda leaf: _refuse(leaf, reason), tree)


@partial(custom_jvp, nondiff_argnums=(1,))
def _refuse(x: Array, reason: str) -> Array:
    return x


@partial(_refuse.defjvp, symbolic_zeros=True)
def _refuse_jvp(reason: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    if not isinstance(tangents[0], SymbolicZero):
        raise TypeError(f"gradient refused: {reason}")
    return primals[0], tangents[0]


@partial(custom_jvp, nondiff_argnums=(1,))
def first_order_only(x: Array, reason: str) -> Array:
    """Return `x`, but raise a TypeError that gives `reason` if it is differentiated twice."""
    return x


@first_order_only.defjvp
def _(reason: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _refuse(primals[0], reason), tangents[0]


def jvp_of_moving_leaves(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """`jax.jvp`, for a rule whose tangents may be symbolic zeros. Those leaves are held."""
    is_moving = jax.tree.map(lambda tangent: type(tangent) is not SymbolicZero, tangents)
    moving, fixed = eqx.partition(primals, is_moving)
    along = lambda moving: function(*eqx.combine(moving, fixed))
    return jax.jvp(along, (moving,), (eqx.filter(tangents, is_moving),))


@contextmanager
def tracing_users(what: str) -> Iterator[None]:
    """Put JAX's complaint about a user's function in words that say what to do."""
    try:
        yield
    except (TypeError, jax.errors.JAXIndexError) as error:
        of_tracing = jax.errors.JAXTypeError | jax.errors.JAXIndexError
        if not isinstance(error, of_tracing) and "Tracer" not in str(error):
            raise
        raise TypeError(
            f"{what} must be written with jax.numpy, since it is compiled or differentiated: use "
            "jnp in place of np and math, jnp.where in place of if or a mask, and leave out float()"
        ) from error


@custom_jvp
def no_slope_where(condition: Array, x: Array) -> Array:
    """`x`, whose derivative is NaN under `condition`."""
    return x


no_slope_where.defjvps(None, lambda tangent, _, condition, x: nan_where(condition, tangent))


@custom_jvp
def no_curvature_where(condition: Array, x: Array) -> Array:
    """`x`, in which a second derivative is NaN under `condition`."""
    return x


no_curvature_where.defjvps(
    None,
    lambda tangent, _, condition, x: (
        tangent * no_slope_where(condition, 1 + 0 * jnp.where(condition, x, 0.0))
    ),
)


@custom_jvp
def drift_of(masses: Array | float, amounts: Any) -> Any:
    """`masses * tangent_only(amounts)`, but JAX can tell that it has no slope if they have none."""
    return None if amounts is None else zeros_with(masses * amounts)


@partial(drift_of.defjvp, symbolic_zeros=True)
def _(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    (masses, amounts), (gains, moves) = primals, tangents
    if moves is None or type(moves) is SymbolicZero:
        reason = "take the derivative in an amount first, or together with the others"
        zeros = drift_of(masses, refuse_gradient(amounts, reason))
        return zeros, no_tangent(zeros)
    change = 0.0 if type(gains) is SymbolicZero else gains * drift_of(1.0, amounts)
    return drift_of(masses, amounts), masses * moves + change


def zeros_with(x: Array) -> Array:
    """Zeros like `x`, and batched when it is, as a value must be if its custom derivative is."""
    return jnp.where(False, x, 0.0)


def no_tangent(tree: Tree) -> Tree:
    """What a rule with symbolic zeros returns for a result that does not move."""
    return jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), tree)
