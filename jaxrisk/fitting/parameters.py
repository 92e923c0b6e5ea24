"""The names and ranges of a model's parameters, and the model that free numbers stand for."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import singledispatch
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.copulas.archimedean.generator import Generator
from jaxrisk.copulas.archimedean.trees import Archimedean, Tree
from jaxrisk.copulas.elliptical.families import Elliptical, OneFactor
from jaxrisk.distributions.derived.mixture import Mixture
from jaxrisk.distributions.printable import public_fields
from jaxrisk.distributions.severities.mixed_erlang import MixedErlang
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.fitting.coordinates import MARGIN, Correlation, Held, Loadings, Scalar, Simplex
from jaxrisk.models.portfolio.model import Portfolio
from jaxrisk.numerics.checks import FINITE, LEVEL, POSITIVE, Range, ScalarCheck
from jaxrisk.numerics.tracing import with_leaves
from jaxrisk.programs import stage

_STRONGEST = 1e8  # a theta this large says only that the columns are in the same order


class Parameter(NamedTuple):
    """A named leaf of the model. With no `coordinates`, its range is not declared."""

    name: str
    leaf: Any
    coordinates: Any

    @property
    def entries(self) -> Sequence[tuple[int, ...]]:
        """The index in the leaf of each of its numbers."""
        return self.coordinates.entries if self.coordinates else [()]


@singledispatch
def parameters_in(node: Any, name: str, leaves: list[Array]) -> Iterator[Parameter]:
    """The parameters under a `node` of a model whose leaves are replaced by their numbers."""
    if isinstance(node, int):
        if np.ndim(leaves[node]) == 0 and np.asarray(leaves[node]).dtype.kind == "f":
            yield Parameter(name, node, None)
    elif dataclasses.is_dataclass(node):
        for field in public_fields(node):
            if field.metadata.get("static") or field.metadata.get("held"):
                continue
            child, check = getattr(node, field.name), field.metadata.get("converter")
            if not isinstance(check, ScalarCheck):
                yield from parameters_in(child, within(name, field.name), leaves)
            elif not check.allowed.whole:
                yield Parameter(within(name, field.name), child, Scalar(check.allowed))
    elif isinstance(node, Mapping | tuple | list):
        items = (
            node.items()
            if isinstance(node, Mapping)
            else zip(getattr(node, "_fields", range(len(node))), node, strict=True)
        )
        for key, child in items:
            yield from parameters_in(child, within(name, key), leaves)


def parameters_of(model: object, with_held: bool = False) -> list[Parameter]:
    leaves, structure = jax.tree.flatten(model)
    found = parameters_in(structure.unflatten(range(len(leaves))), "", leaves)
    return [x for x in found if with_held or not isinstance(x.coordinates, Held)]


def within(name: str, key: Hashable) -> str:
    return f"{name}.{key}" if name else str(key)


@parameters_in.register
def _(node: Portfolio, name: str, leaves: list[Array]) -> Iterator[Parameter]:
    yield from parameters_in(dict(zip(node._names, node.components, strict=True)), name, leaves)
    yield from parameters_in(node.copula, within(name, "copula"), leaves)


@parameters_in.register
def _(node: Generator, name: str, leaves: list[Array]) -> Iterator[Parameter]:
    allowed = replace(node._thetas, low=node._independence, includes_low=True)
    yield Parameter(within(name, "theta"), node.theta, Scalar(allowed, largest=_STRONGEST))


@parameters_in.register
def _(node: Tree, name: str, leaves: list[Array]) -> Iterator[Parameter]:
    if node._signed:
        thetas = Scalar(node.generator._thetas, largest=_STRONGEST)
        yield Parameter(within(name, "generator.theta"), node.generator.theta, thetas)
    else:
        yield from _in_tree(node, name, leaves, ())


def _in_tree(
    tree: Tree, name: str, leaves: list[Array], above: tuple[int, ...]
) -> Iterator[Parameter]:
    theta: Any = next(parameters_in(tree.generator, within(name, "generator"), leaves))
    is_ordered, lower = isinstance(tree, Archimedean), []
    for position, child in enumerate(tree.children):
        if isinstance(child, Tree):
            lower += _in_tree(
                child, within(name, f"children.{position}"), leaves, (theta.leaf,) * is_ordered
            )
    below = tuple(parameter.leaf for parameter in lower if is_ordered)
    yield theta._replace(coordinates=replace(theta.coordinates, above=above, below=below))
    yield from lower


@parameters_in.register
def _(node: MixedErlang, name: str, leaves: list[Array]) -> Iterator[Parameter]:
    yield Parameter(within(name, "weights"), node.weights, Simplex(len(leaves[node.weights]) - 1))
    yield Parameter(within(name, "rate"), node.rate, Scalar(POSITIVE))


@parameters_in.register
def _(node: Discrete, name: str, leaves: list[Array]) -> Iterator[Parameter]:
    yield Parameter(within(name, "probs"), node.probs, Simplex(len(leaves[node.probs]) - 1))


@parameters_in.register
def _(node: Mixture, name: str, leaves: list[Array]) -> Iterator[Parameter]:
    yield from parameters_in(node.components, within(name, "components"), leaves)
    yield Parameter(within(name, "weights"), node.weights, Simplex(len(node.components) - 1))


@parameters_in.register
def _(node: Elliptical, name: str, leaves: list[Array]) -> Iterator[Parameter]:
    yield Parameter(within(name, "corr"), node.corr, Correlation(len(leaves[node.corr])))
    yield from parameters_in.dispatch(object)(node, name, leaves)


@parameters_in.register
def _(node: OneFactor, name: str, leaves: list[Array]) -> Iterator[Parameter]:
    loadings: Any = node.loadings
    yield Parameter(within(name, "loadings"), loadings, Loadings(len(leaves[loadings])))
    yield from parameters_in.dispatch(object)(node, name, leaves)


@dataclass(frozen=True)
class Parameters:
    """The free parameters of one kind of model. It is hashable, so it can be static."""

    free: tuple[Parameter, ...]
    held: tuple[Parameter, ...]

    @staticmethod
    def of(model: object, fixed: Iterable[str], is_valid: Callable[[object], bool]) -> "Parameters":
        leaves, found = jax.tree.leaves(model), parameters_of(model)
        covers = lambda name, parameter: f"{parameter.name}.".startswith(f"{name}.")
        for name in fixed:
            if not (any(covers(name, p) for p in found) or _is_constant(model, name)):
                raise ValueError(
                    f"fixed names {name!r}, but the parameters are {[p.name for p in found]}"
                )
        held = [parameter for parameter in found if any(covers(name, parameter) for name in fixed)]

        def settled(parameter: Parameter) -> Parameter:
            coordinates = parameter.coordinates
            if coordinates is None:
                holds = lambda x: is_valid(with_leaves(model, {parameter.leaf: jnp.asarray(x)}))
                coordinates = Scalar(_probed_range(float(leaves[parameter.leaf]), holds))
            if isinstance(coordinates, Scalar):  # a free child keeps above its parent by itself
                below = tuple(p.leaf for p in held if p.leaf in coordinates.below)
                coordinates = replace(coordinates, below=below)
            return parameter._replace(coordinates=coordinates)

        free = [settled(parameter) for parameter in found if parameter not in held]
        return Parameters(tuple(p for p in free if p.coordinates.size), tuple(held))

    def _split(self, free: Any) -> Iterator[tuple[Parameter, Any]]:
        """Each free parameter, with its part of the `free` numbers."""
        start = 0
        for parameter in self.free:
            yield parameter, free[start : start + parameter.coordinates.size]
            start += parameter.coordinates.size

    def model_at(self, model: Any, free: Array, margin: float = MARGIN) -> Any:
        leaves, structure = jax.tree.flatten(model)
        for parameter, numbers in self._split(free):
            leaves[parameter.leaf] = parameter.coordinates.value(numbers, leaves, margin)
        return structure.unflatten(leaves)

    def free_numbers(self, start: object, model: object) -> np.ndarray:
        """The numbers that stand for `start`, when the held parameters are those of `model`."""
        wanted, leaves = jax.tree.leaves(start), jax.tree.leaves(model)
        numbers = [np.empty(0)]
        for parameter in self.free:
            leaves[parameter.leaf] = np.asarray(wanted[parameter.leaf])
            numbers.append(parameter.coordinates.free(leaves[parameter.leaf], leaves))
        return np.concatenate(numbers)

    def nearest_folds(self, free: np.ndarray) -> np.ndarray:
        return np.array([y for p, x in self._split(free) for y in p.coordinates.nearest_fold(x)])

    def have_run_away(self, free: np.ndarray) -> np.ndarray:
        flags = [y for p, x in self._split(free) for y in p.coordinates.has_run_away(x)]
        return np.array(flags, bool)

    def undeclared_ranges(self, model: object) -> dict[str, list[float]]:
        names = {p.name for p in parameters_of(model) if p.coordinates is None}
        found = ((p.name, p.coordinates.allowed) for p in self.free if p.name in names)
        return {name: [allowed.low, allowed.high] for name, allowed in found}

    def coordinate_names(self) -> list[str]:
        return [
            entry_name(p.name, index)
            for p in self.free
            for index in p.coordinates.entries[: p.coordinates.size]
        ]


def constants_in(node: Any, name: str = "") -> dict[str, float]:
    """The numbers that are never fitted, such as a shift or a binomial's n, by their names."""
    if isinstance(node, Portfolio):
        node = _by_line(node)
    found, children = {}, {}
    if isinstance(node, Mapping | tuple | list):
        children = node if isinstance(node, Mapping) else dict(enumerate(node))
    elif dataclasses.is_dataclass(node):
        for field in public_fields(node):
            child, check = getattr(node, field.name), field.metadata.get("converter")
            if field.metadata.get("held") or (
                isinstance(check, ScalarCheck) and check.allowed.whole
            ):
                field_name = within(name, field.name)
                found |= {entry_name(field_name, i): float(x) for i, x in np.ndenumerate(child)}
            elif not field.metadata.get("static"):
                children[field.name] = child
    for key, child in children.items():
        found |= constants_in(child, within(name, key))
    return found


def named_values(parameters: Iterable[Parameter], model: object) -> dict[str, Any]:
    """One entry for each number, so the entries of an array have their indices in their names."""
    leaves = jax.tree.leaves(model)
    return {
        entry_name(p.name, index): leaves[p.leaf][index] if index else leaves[p.leaf]
        for p in parameters
        for index in p.entries
    }


def estimated(model: object, names: Sequence[str]) -> list[tuple[Parameter, np.ndarray]]:
    """The parameters that have these `names`, each with the places of its entries among them."""
    places, found = {name: i for i, name in enumerate(names)}, []
    for parameter in parameters_of(model):
        rows = [places.get(entry_name(parameter.name, index)) for index in parameter.entries]
        if rows and None not in rows:
            found.append((parameter, np.array(rows)))
    return found


@stage
def shifted(model: object, names: tuple[str, ...], loadings: Array, noise: Array) -> Any:
    """`model`, with `loadings @ noise` added to the values that have these `names`."""
    leaves, structure = jax.tree.flatten(model)
    for (_, leaf, kind), rows in estimated(model, names):
        change = loadings[rows] @ noise
        if isinstance(kind, Correlation):
            upper = jnp.zeros_like(leaves[leaf]).at[tuple(np.transpose(kind.entries))].set(change)
            change = upper + upper.T
        leaves[leaf] += change.reshape(np.shape(leaves[leaf]))
    return structure.unflatten(leaves)


def entry_name(name: str, index: tuple[int, ...]) -> str:
    return ".".join([name, *map(str, index)])


def _is_constant(model: Any, name: str) -> bool:
    """Whether `name` is a part of the model that is never fitted, such as a binomial's n."""
    for key in name.split("."):
        lines = _by_line(model) if isinstance(model, Portfolio) else {}
        model = lines.get(key) or getattr(model, key, None)
    return isinstance(model, Array | int)


def _by_line(book: Portfolio) -> dict[Hashable, Any]:
    return dict(zip(book.lines, book.components, strict=True))


def _probed_range(value: float, is_valid: Callable[[float], bool]) -> Range:
    """The range of a parameter that declares none, from where its likelihood is a number."""
    if value <= 0 or is_valid(-value):
        return FINITE
    return LEVEL if value < 1 and not is_valid(1 + value) else POSITIVE
