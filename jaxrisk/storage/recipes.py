"""Objects as plain data. Each is a recipe: a public name, and the arguments that build it.

A file can therefore name only our own constructors, which check what they are given.
"""

import dataclasses
import datetime
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

import jaxrisk
from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.custom import Declared, formula_at
from jaxrisk.distributions.derived.binned import Binned
from jaxrisk.distributions.derived.ramp import Tower
from jaxrisk.distributions.loss import Loss
from jaxrisk.distributions.printable import Printable, is_ours, unchecked, with_fields
from jaxrisk.distributions.tables.rows import Rows
from jaxrisk.losses.base import Losses
from jaxrisk.models.base import Model, as_exact_model, as_model, regrouped, rescaled
from jaxrisk.models.derived.mapped import Mapped
from jaxrisk.models.events.claim_table import ramped
from jaxrisk.models.events.events import Events
from jaxrisk.models.lines import Factors, Grouping
from jaxrisk.numerics.checks import FINITE, POSITIVE, constant
from jaxrisk.programs import on_device
from jaxrisk.storage import tables

_DATES = {"datetime": datetime.datetime, "date": datetime.date}


def encode(x: Any, is_record: bool = False) -> Any:
    """`x` as JSON data, but for its arrays. A model that `is_record` only says what was drawn."""
    inner = partial(encode, is_record=is_record or isinstance(x, Losses))
    if isinstance(x, Mapped) and not is_record:
        raise TypeError(
            "cannot save a mapped model, since a file never holds a function; save the model "
            "before its map, or the Losses that simulate gives"
        )
    if isinstance(x, Tracer):
        raise TypeError("cannot save under jit, vmap or grad, where the numbers are not known")
    if isinstance(x, jax.Array) and jax.numpy.issubdtype(x.dtype, jax.dtypes.prng_key):
        raise TypeError("cannot save a key; save its seed, or jax.random.key_data(key)")
    if isinstance(x, jax.Array | np.ndarray | np.generic):
        x = np.asarray(x)
        if x.dtype.kind not in ("biuf" if x.ndim else "biufU"):
            raise TypeError(f"cannot save an array of {x.dtype}")
        return x if x.ndim else encode(x.item())
    if isinstance(x, float) and not math.isfinite(x):
        return {"float": str(x)}
    if x is None or isinstance(x, int | float | str):
        return x
    if isinstance(x, list | tuple):
        return list(map(inner, x)) if isinstance(x, list) else {"tuple": list(map(inner, x))}
    if isinstance(x, dict):
        return {"dict": [[encode(key), inner(value)] for key, value in x.items()]}
    if isinstance(x, datetime.date):
        return {"datetime" if isinstance(x, datetime.datetime) else "date": x.isoformat()}
    if not hasattr(x, "_recipe") or isinstance(x, type):
        raise TypeError(
            f"cannot save a {type(x).__name__}: a file holds laws, copulas, models, measures, fits "
            "and Losses, with numbers, text and dates, and never a function"
            + ("; see its to_pandas()" if hasattr(x, "to_pandas") else "")
        )
    kind, arguments = tables.recipe_of(x) if isinstance(x, Losses) else x._recipe()
    _builder(kind, type(x))
    return {"kind": kind, "arguments": {name: inner(value) for name, value in arguments.items()}}


def decode(data: Any) -> Any:
    match data:
        case {"kind": str(kind), "arguments": dict(arguments)}:
            return _built(kind, {name: decode(value) for name, value in arguments.items()})
        case {"float": str(text)}:
            return float(text)
        case {"tuple": list(items)}:
            return tuple(map(decode, items))
        case {"dict": list(pairs)}:
            return {decode(key): decode(value) for key, value in pairs}
        case {"date": str()} | {"datetime": str()}:
            ((name, text),) = data.items()
            return _DATES[name].fromisoformat(text)
        case dict():
            raise ValueError(f"it has an entry of an unknown form, with {list(data)!r:.80}")
        case list():
            return list(map(decode, data))
    return data


def _built(kind: str, arguments: dict[str, Any]) -> Any:
    if kind in _SPECIAL:
        return _SPECIAL[kind](**arguments)
    names = arguments.pop("names", None)
    built = _builder(kind)(**arguments)
    # A constructor rescales probabilities to add to one, which may change their last bit.
    exact = {
        name: on_device(given)
        for name, given in arguments.items()
        if isinstance(given, np.ndarray)
        and isinstance(attribute := vars(built).get(name), jax.Array)
        and (attribute.shape, attribute.dtype) == (given.shape, given.dtype)
        and np.allclose(attribute, given, 1e-9, 0)
    }
    built = with_fields(built, **exact)
    return built if names is None else built._named(names)


def _builder(kind: str, saved_type: type | None = None) -> Callable[..., Any]:
    """What builds this kind. If it is a class, `saved_type` must be it or one of our subclasses."""
    if kind in _SPECIAL:
        return _SPECIAL[kind]
    home = jaxrisk if kind in jaxrisk.__all__ else jaxrisk.intensity
    found = getattr(home, kind) if kind in home.__all__ else None
    if saved_type is not None and not (found and is_ours(saved_type)):
        raise TypeError(
            f"cannot save a {saved_type.__name__}, which is none of jaxrisk's public classes, nor "
            "results that hold one; Losses.from_sample(model.sample(key, n)) keeps only the paths"
        )
    if not (isinstance(found, type) and issubclass(found, Printable)):
        raise ValueError(f"it holds a {kind!r:.80}, which this version of jaxrisk does not know")
    return found


def _custom(name: str, fields: dict[str, Any], points: np.ndarray, values: np.ndarray) -> Declared:
    """A user's law, of a class that this process has already defined with the same formula."""
    kinds = [kind for kind in _subclasses(Declared) if kind.__name__ == name]
    for kind in reversed(kinds):
        declared = {field.name: field.metadata for field in dataclasses.fields(kind)}
        if declared.keys() == fields.keys():
            law = unchecked(kind, **{key: _as_field(x, declared[key]) for key, x in fields.items()})
            if np.allclose(formula_at(law, points), values, 1e-7, 1e-290, equal_nan=True):
                return law
    if kinds:
        raise ValueError(f"the class {name} has other fields or formulas than when it was saved")
    raise ValueError(f"it holds a custom {name!r:.80}; define or import that class first")


def _as_field(x: Any, marks: Mapping) -> Any:
    if "converter" in marks:
        return marks["converter"](x)
    return on_device(x) if isinstance(x, np.ndarray) and not marks.get("static") else x


def _subclasses(base: type) -> Iterator[type]:
    for kind in base.__subclasses__():
        yield kind
        yield from _subclasses(kind)


def _from_scipy(name: str, low: float, high: float, knots: np.ndarray) -> Distribution:
    from jaxrisk.distributions.severities.from_scipy import Tabulated

    return Tabulated(name, *map(on_device, (low, high, *knots)))


def _fit(**fields: Any) -> Any:
    private = "loadings", "ranges", "fingerprint", "rating"
    return jaxrisk.Fit(**{"_" * (name in private) + name: x for name, x in fields.items()})


def _tabled_intensity(edges: np.ndarray, powers: np.ndarray) -> Printable:
    from jaxrisk.arrivals.tabled_intensity import TabledIntensity

    return TabledIntensity(on_device(edges), on_device(powers))


def _renewal_count(probs: np.ndarray) -> Distribution:
    from jaxrisk.arrivals.renewal import RenewalCount

    return RenewalCount(on_device(probs))


def _view(view: Any, **arguments: Any) -> Model:
    from jaxrisk.models.reinsurance.reinsured import view_of

    return view_of(view, **arguments)


def _regrouped(model: Loss, targets: tuple[int, ...], names: tuple, shifts: Any) -> Model:
    model, shifts = as_model(model), None if shifts is None else FINITE.check("shifts", shifts)
    if len(targets) != len(model.lines) or not set(targets) <= set(range(len(names))):
        raise ValueError("it is damaged: a model's groups do not match its lines")
    return regrouped(model, Grouping(targets, names), shifts)


def _rescaled(model: Loss, chosen: tuple[int | None, ...], values: tuple[float, ...]) -> Model:
    return rescaled(as_model(model), Factors(chosen, tuple(map(POSITIVE.scalar("c"), values))))


def _ramped(claim: Loss, by_line: bool, knots: np.ndarray, slopes: np.ndarray) -> Model:
    return ramped(as_exact_model(claim), by_line, Tower(on_device(knots), on_device(slopes)))


def _franchised(law: Distribution, franchise: float, treaty: Any) -> Distribution:
    from jaxrisk.models.reinsurance.pieces import Franchised

    return Franchised(law, constant(franchise), treaty)


def _largest_of_year(model: Loss) -> Model:
    from jaxrisk.models.events.largest_claim import LargestOfYear

    return LargestOfYear(as_model(model))


_SPECIAL: dict[str, Callable[..., Any]] = {
    "scaled": lambda law, factor: law.scaled(factor),
    "shifted": lambda law, shift: law.shifted(shift),
    "binned": lambda **rows: Binned(Rows(*(on_device(rows[name]) for name in Rows._fields))),
    "events": Events.of,
    **{view: partial(_view, view) for view in ("whole", "net", "ceded", "net_cost")},
    "year_table": lambda **arguments: jaxrisk.YearTable.of_recipe(**arguments),
    "one_line": lambda law: as_model(law),
    "regrouped": _regrouped,
    "rescaled": _rescaled,
    "mapped": Mapped.of_recipe,
    "ramped": _ramped,
    "franchised": _franchised,
    "largest_of_year": _largest_of_year,
    "largest_claim": lambda model: jaxrisk.largest_claim(model),
    "closed_form": lambda model: jaxrisk.closed_form(model),
    "fit": _fit,
    "Gaussian.from_loadings": lambda a, names=None: jaxrisk.Gaussian.from_loadings(a)._named(names),
    "StudentT.from_loadings": lambda a, df, names=None: jaxrisk.StudentT.from_loadings(
        a, df
    )._named(names),
    "custom": _custom,
    "from_scipy": _from_scipy,
    "tabled_intensity": _tabled_intensity,
    "renewal_count": _renewal_count,
    **tables.BUILDERS,
}
