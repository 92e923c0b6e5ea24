"""A model whose lines are a user's rule of another's.

The rule is traced once, when the model is built. Its steps are then part of the model's structure,
and the arrays that it closes over are the model's leaves. So its programs are shared and stored
like any other's, and a derivative reaches what it closes over.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, ClassVar, final
from weakref import WeakValueDictionary

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun, jaxprs_in_params

from jaxrisk.distributions.printable import Recipe, show
from jaxrisk.models.base import Model, as_model, mapped
from jaxrisk.models.lines import Names
from jaxrisk.models.years.listing import listed, year_chances
from jaxrisk.models.years.plans import Ask, Changed, Derived, Plan, as_asked, plan_of
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.checks import Numbers, as_floats
from jaxrisk.numerics.labels import as_names
from jaxrisk.numerics.tracing import refuse, refuse_gradient, tracing_users
from jaxrisk.programs import Module, broadcasting, digest_of, on_device, stage

_PATHS = 256  # in each column that the rule sees. Every block's size is a multiple
_JUMPS = {"gt", "ge", "lt", "le", "floor", "ceil", "round", "sign", "argmax", "argmin", "rem"}


@final
class _Steps:
    """It compares and pickles as its digest, by which a copy finds the steps again."""

    _known: ClassVar[WeakValueDictionary[str, "_Steps"]] = WeakValueDictionary()

    def __init__(self, digest: str, jaxpr: ClosedJaxpr | None = None) -> None:
        self.digest, self._jaxpr = digest, jaxpr
        self._first = (
            self._known.get(digest) if jaxpr is None else self._known.setdefault(digest, self)
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Steps) and other.digest == self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return self.digest

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return _Steps, (self.digest,)

    @property
    def jaxpr(self) -> ClosedJaxpr:
        first = self._first or self._known.get(self.digest)
        if first is None or first._jaxpr is None:
            raise ValueError(
                "a mapped function is never stored; build the model again to draw from it"
            )
        return first._jaxpr


@final
class _Rule(Module):
    """It takes rows of lines, and gives rows of lines."""

    steps: _Steps = eqx.field(static=True)
    constants: tuple[Array, ...]

    def __call__(self, rows: Array | np.ndarray) -> Array:
        jaxpr, n, held = self.steps.jaxpr, rows.shape[1], (self.constants, rows)
        if _may_jump(jaxpr.jaxpr):
            reason = (
                "the mapped function compares or rounds amounts, so it may jump as they move; "
                "write it with jnp.minimum, jnp.maximum or jnp.clip"
            )
            held = refuse_gradient(held, reason)
        columns = jnp.pad(held[1], ((0, 0), (0, -n % _PATHS)), "edge").reshape(
            len(rows), -1, _PATHS
        )
        (result,) = jax.vmap(partial(jaxpr_as_fun(jaxpr), *held[0]), 1, 1)(columns)
        return result.reshape(len(result), -1)[:, :n]


def _may_jump(jaxpr: Jaxpr) -> bool:
    def jumps(step: Any) -> bool:
        kinds = [x.aval.dtype.kind for x in (*step.invars, *step.outvars) if _PATHS in x.aval.shape]
        is_cut = step.primitive.name == "convert_element_type" and kinds[-1:] == ["i"]
        return (step.primitive.name in _JUMPS or is_cut) and "f" in kinds

    inner = (x for step in jaxpr.eqns for x in jaxprs_in_params(step.params))
    return any(map(jumps, jaxpr.eqns)) or any(map(_may_jump, inner))


@final
class Mapped(Derived):
    rule: _Rule
    names: Names = eqx.field(static=True)

    _may_gain: ClassVar[bool] = True
    _has_a_rule: ClassVar[bool] = True

    @property
    def lines(self) -> Names:
        return self.names

    def __repr__(self) -> str:
        return f"{self.model!r}.map(<a rule for {show(self.lines)}>)"

    def _recipe(self) -> Recipe:
        rule = {"digest": self.rule.steps.digest, "constants": self.rule.constants}
        return "mapped", {"model": self.model, "lines": self.lines, **rule}

    @staticmethod
    def of_recipe(model: Model, lines: Names, digest: str, constants: tuple) -> "Mapped":
        return Mapped(
            as_model(model), _Rule(_Steps(digest), tuple(map(on_device, constants))), lines
        )

    def _plan(self, ask: Ask) -> Plan:
        def by_line(ask: Ask) -> Plan:
            ask.refuse_claims(self, len(self.lines))
            return Plan(Changed(plan_of(self.model, Ask(lists=ask.lists)).draws, self.rule))

        return as_asked(by_line, len(self.lines), ask)

    def _tail_indices(self) -> Array:
        """A line that grows as the power p of another has that one's index over p."""
        rule, indices = lax.stop_gradient((self.rule, self.model._tail_indices()))
        far, further = (jnp.abs(rule(1 + x * np.eye(len(indices)))) for x in (1e30, 1e40))
        powers = jnp.round(jnp.log10(ratio(further, far, 1.0)) / 10, 6)
        return jnp.where((powers > 0) & (indices < jnp.inf), indices / powers, jnp.inf).min(axis=1)

    def _draws_per_path(self) -> Array:
        return self.model._draws_per_path() + len(self.lines)

    @property
    def _needs_restating(self) -> bool:
        return year_chances(self) is not None

    def _restated(self, for_means: bool) -> Model:
        return listed(self) or self


@mapped.register
def _(model: Model, function: Callable[..., Mapping]) -> Model:
    if not callable(function):
        raise TypeError(f"map needs a function of a dict of columns, got {function!r:.80}")
    names: list[Hashable] = []

    def of_rows(rows: Array) -> Array:
        with tracing_users("a mapped function"):
            columns = function(_Columns(zip(model.lines, rows, strict=True)))
        if not isinstance(columns, Mapping) or not columns:
            raise TypeError(f"a mapped function must return a dict of columns, got {columns!r:.80}")
        names.extend(columns)
        return jnp.stack([_as_column(*pair) for pair in columns.items()])

    rows = jax.ShapeDtypeStruct((len(model.lines), _PATHS), float)
    closed = jax.make_jaxpr(broadcasting(of_rows))(rows)
    call = lambda constants, rows: jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, constants))(rows)
    constants = tuple(map(on_device, closed.consts))
    steps = jax.make_jaxpr(call)(constants, rows)
    rule = _Rule(_Steps(digest_of(steps), steps), constants)
    is_mixed = _mixes_paths(lax.stop_gradient(rule), len(model.lines))
    refuse(
        is_mixed,
        lambda column: (
            f"the mapped column {names[column]!r} depends on other paths, as a mean or "
            "a sort does; work that out first, from simulate, and use it as a number"
        ),
    )
    return Mapped(model, rule, as_names(names))


class _Columns(dict[Hashable, Array]):
    def __missing__(self, name: Hashable) -> Array:
        raise KeyError(
            f"the mapped function asks for {name!r}, but the lines are {list(self)!r:.400}"
        )


def _as_column(name: Hashable, x: Numbers) -> Array:
    """One number stands for every path."""
    column = as_floats(f"the mapped column {name!r}", x)
    if column.shape not in ((), (_PATHS,)):
        raise ValueError(
            f"the mapped column {name!r} must have one value for each path, shape ({_PATHS},), "
            f"got {column.shape}"
        )
    return jnp.broadcast_to(column, _PATHS)


@stage
def _mixes_paths(rule: _Rule, lines: int) -> Array:
    """For each column, whether its paths fail to move with their inputs, or move with others'."""
    rows = np.random.default_rng(0).lognormal(0, 5, (lines, _PATHS))
    of_path = rule(rows)[:, : _PATHS // 2]
    others = rule(np.hstack([3 * rows[:, : _PATHS // 2], rows[:, : _PATHS // 2]]))
    return (jnp.abs(of_path - others[:, _PATHS // 2 :]) > 1e-9 * jnp.abs(of_path)).any(axis=1)
