"""A stage under a bare `grad`, `jvp` or `hessian`, whose derivatives are stages too.

JAX would differentiate and compile each outermost stage anew in every process. Here it sees one
opaque primitive, whose rules name a change to the stage: push tangents, pull cotangents, or batch.
A changed stage is interpreted, compiled and stored like any other. A pull runs the stage again, so
nothing but its arguments passes from the forward pass to the backward one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Flags = tuple[bool, ...]
Flat = Callable[..., list[Array]]


class Change(Protocol):
    def of(self, function: Flat, arrays: Sequence[Array]) -> Any: ...


class Call(Protocol):
    """A stage with all but its arrays given. It gives a flat list of results."""

    def __call__(self, *arrays: Array) -> list[Array]: ...
    def changed(self, change: Change) -> "Call": ...
    def outline(self, *arrays: Array) -> Any:
        """Its results' tree, of shapes and types."""

    @property
    def is_changed(self) -> bool: ...


def _along(function: Flat, arrays: Sequence[Array], moving: Flags, moved: Flags) -> Flat:
    """The `moved` results, as a function of the `moving` arrays."""

    def along(*moving_arrays: Array) -> list[Array]:
        rest = iter(moving_arrays)
        filled = (next(rest) if flag else x for flag, x in zip(moving, arrays, strict=False))
        return list(compress(function(*filled), moved))

    return along


@dataclass(frozen=True)
class _Reach:
    """It is only traced. A result is None if the `moving` arrays do not reach the stage's."""

    moving: Flags
    in_reverse: bool

    def of(self, function: Flat, arrays: Sequence[Array]) -> list[Array | None]:
        reached: list[bool] = []
        probe = jax.custom_jvp(lambda results: results)

        @partial(probe.defjvp, symbolic_zeros=True)
        def _(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[Any, Any]:
            reached[:] = [
                type(x) is not SymbolicZero and x.dtype != jax.dtypes.float0 for x in tangents[0]
            ]
            return primals[0], tangents[0]

        def trial(*arrays: Array) -> None:
            along = _along(
                function, arrays, self.moving, (True,) * len(jax.eval_shape(function, *arrays))
            )
            inputs, probed = tuple(compress(arrays, self.moving)), lambda *x: probe(along(*x))
            # JAX keeps what it works out here, for the pull or the push that follows.
            jax.linearize(probed, *inputs) if self.in_reverse else jax.jvp(probed, inputs, inputs)

        jax.eval_shape(trial, *arrays)
        return [jnp.zeros(()) if flag else None for flag in reached]


@dataclass(frozen=True)
class _Push:
    """It takes the arrays and then the tangents of those that are `moving`."""

    moving: Flags
    moved: Flags

    def of(self, function: Flat, arrays: Sequence[Array]) -> list[Array]:
        along = _along(function, arrays, self.moving, self.moved)
        inputs = compress(arrays, self.moving)
        return jax.jvp(along, tuple(inputs), tuple(arrays[len(self.moving) :]))[1]


@dataclass(frozen=True)
class _Pull:
    """It takes the arrays and then the cotangents of the `moved` results."""

    moving: Flags
    moved: Flags

    def of(self, function: Flat, arrays: Sequence[Array]) -> list[Array]:
        along = _along(function, arrays, self.moving, self.moved)
        inputs = compress(arrays, self.moving)
        return list(jax.vjp(along, *inputs)[1](list(arrays[len(self.moving) :])))


@dataclass(frozen=True)
class _Batch:
    axes: tuple[int | None, ...]

    def of(self, function: Flat, arrays: Sequence[Array]) -> list[Array]:
        return jax.vmap(function, self.axes)(*arrays)


def differentiably(call: Call, arrays: Sequence[Any]) -> list[Array]:
    return _stage.bind(*arrays, call=call, push=None)


# With a `push` it is linear in its last arguments, and its results are like those of `call`.
_stage = Primitive("stage")
_stage.multiple_results = True


def _whole(call: Call, push: _Push | None) -> Call:
    return call if push is None else call.changed(push)


def _run(*arrays: Array, call: Call, push: _Push | None) -> list[Array]:
    return _whole(call, push)(*arrays)


def _kinds(*arrays: Array, call: Call, push: _Push | None) -> list[ShapedArray]:
    results = jax.tree.leaves(call.outline(*arrays[: push and len(push.moving)]))
    return [
        ShapedArray(x.shape, x.dtype) for x in (compress(results, push.moved) if push else results)
    ]


def _jvp(primals: Sequence[Array], tangents: Sequence[Array], **which: Any) -> tuple[list, list]:
    call, moving = _whole(**which), tuple(type(x) is not ad.Zero for x in tangents)
    reached = call.changed(_Reach(moving, not call.is_changed)).outline(*primals)
    results = _stage.bind(*primals, **which)
    moved = tuple(x is not None for x in reached) or (False,) * len(results)
    slopes = iter(
        _stage.bind(*primals, *compress(tangents, moving), call=call, push=_Push(moving, moved))
        if any(moved)
        else ()
    )
    still = lambda x: ad.Zero(jax.typeof(x).to_tangent_aval())
    return results, [
        next(slopes) if flag else still(x) for flag, x in zip(moved, results, strict=True)
    ]


def _transpose(cotangents: Sequence[Array], *arrays: Array, call: Call, push: _Push | None) -> list:
    """Any call that is transposed is linear, so it can be pulled at zero. A push needs less."""
    is_linear = tuple(map(ad.is_undefined_primal, arrays))
    is_wanted = [type(x) is not ad.Zero for x in cotangents]
    if push is None:
        at = [
            np.zeros(x.aval.shape, x.aval.dtype) if flag else x
            for flag, x in zip(is_linear, arrays, strict=True)
        ]
        pull = _Pull(is_linear, tuple(is_wanted))
    else:
        at = arrays[: len(push.moving)]
        within = lambda outer, inner: tuple(flag and next(inner) for flag in outer)
        pull = _Pull(
            within(push.moving, iter(is_linear[len(at) :])), within(push.moved, iter(is_wanted))
        )
    if not any(is_wanted):
        return [None] * len(arrays)
    pulled = iter(differentiably(call.changed(pull), [*at, *compress(cotangents, is_wanted)]))
    return [next(pulled) if flag else None for flag in is_linear]


def _batch(arrays: Sequence[Array], axes: Sequence[int | None], **which: Any) -> tuple[list, list]:
    results = differentiably(_whole(**which).changed(_Batch(tuple(axes))), arrays)
    return results, [0] * len(results)


_stage.def_impl(_run)
_stage.def_abstract_eval(_kinds)
ad.primitive_jvps[_stage] = _jvp
ad.primitive_transposes[_stage] = _transpose
batching.primitive_batchers[_stage] = _batch
mlir.register_lowering(_stage, mlir.lower_fun(_run, multiple_results=True))
