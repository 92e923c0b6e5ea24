"""Turn what users pass into float64 arrays, or raise an error that names the cause."""

import math
import re
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxrisk.numerics.labels import DataFrame, Labels, aligned_column, column_labels, positions_of
from jaxrisk.numerics.tracing import known, nan_where, value_of
from jaxrisk.programs import on_device, require_working_jax

Numbers = Any
"""A number, a list, a NumPy or JAX array, or a data-frame column."""

Floats = Array | np.ndarray

_BY_VMAP = "use jax.vmap to run several values"
SUM_TOLERANCE = 1e-6  # enough for probabilities that were stored in float32


def as_floats(name: str, x: Numbers) -> Floats:
    """`x` in float64: a NumPy array, unless it is being traced."""
    require_working_jax()
    if np.ma.is_masked(x):
        raise ValueError(f"{name} has masked entries; drop them with .compressed(), or fill them")
    try:
        array = x if isinstance(x, Tracer) else np.asarray(x)
    except jax.errors.TracerArrayConversionError:  # a list of traced numbers
        array = jnp.asarray(x)
    except ValueError as error:
        raise ValueError(f"{name} must be numbers in rows of equal length") from error
    if array.dtype.kind not in "biuf":
        for column in column_labels(x) or []:
            as_floats(f"column {column!r}", x[column])
        label = getattr(x, "name", None)
        _check_entries(
            name if not label or repr(label) in name else f"{name} (column {label!r})", x, array
        )
    return array.astype(np.float64)


def _check_entries(name: str, x: Numbers, array: Floats) -> None:
    """Raise at the first entry that is no number. In a column of text, at the first odd one."""
    entries = np.ravel(np.asarray(x, object) if array.dtype.kind in "US" else array).tolist()
    strays = [
        (row, entry)
        for row, entry in enumerate(entries)
        if not (isinstance(entry, Real) or hasattr(entry, "as_integer_ratio"))
    ]
    if array.dtype.kind in "mM":
        raise ValueError(f"{name} must be real numbers, got dates or times")
    if strays:
        is_plain = lambda entry: isinstance(entry, str) and re.fullmatch(r"-?[\d.]+", entry)
        row, entry = next((stray for stray in strays if not is_plain(stray[1])), strays[0])
        got = (
            f"a missing value ({entry})"
            if str(entry) in ("None", "<NA>") and array.ndim
            else repr(entry)
        )
        raise ValueError(
            f"{name} must be real numbers, got {got}{f' at row {row}' if array.ndim == 1 else ''}"
        )


def as_points(name: str, z: Numbers) -> Array:
    """`z` as an array of real or complex numbers."""
    array = jnp.asarray(z if isinstance(z, Array | list | tuple) else np.asarray(z))
    return array.astype(complex) if jnp.iscomplexobj(array) else FINITE.check(name, array)


def as_column(name: str, x: Numbers, advice: str = "") -> Floats:
    """`x` as a vector with at least one entry."""
    array = as_floats(name, x)
    if array.size == 0:
        raise ValueError(f"{name} is empty; it needs at least one value")
    if array.ndim == 0 or array.size != len(array):
        raise ValueError(f"{name} must be one column of values, got shape {array.shape}{advice}")
    return array.ravel()


def as_probabilities(name: str, x: Numbers) -> Floats:
    """`x` as a column of probabilities that add to exactly one."""
    probs = as_column(name, x)
    NON_NEGATIVE.check(name, probs)
    total = probs.sum()
    wrong_total = abs(total - 1) > SUM_TOLERANCE
    if known(probs) is None:
        return nan_where(wrong_total | ~NON_NEGATIVE.holds(probs).all(), _shares(probs, total))
    if wrong_total:
        raise ValueError(f"{name} must add to 1, but they add to {value_of(total):.10g}")
    return probs / total if isinstance(probs, np.ndarray) else _shares(probs, total)


def _shares(probs: Floats, total: Array) -> Array:
    """The slope in a zero may be NaN, which must not reach the others through their total."""
    return jnp.where(probs == 0, probs, probs / total)


def as_sample(x: Numbers) -> Floats:
    """`x` as one column of observations."""
    return as_column("the sample", x, "; Losses.from_sample takes a matrix of scenarios")


def as_whole(name: str, x: Numbers, least: int, most: int) -> int:
    """`x` as a Python integer; a float such as 1e6 is accepted."""
    refusal = f"{name} must be a plain integer, not a traced value"
    value = value_of(float(x) if isinstance(x, int) else as_floats(name, x), refusal)
    if value.ndim or not least <= value <= most or value != np.floor(value):
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}, got {x}")
    return int(value)


@dataclass(frozen=True)
class Range:
    """The values a parameter may take. Bad values raise, or become NaN under tracing."""

    wording: str
    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = False
    includes_high: bool = False
    whole: bool = False

    def holds(self, x: Numbers) -> Any:
        above = (x >= self.low) if self.includes_low else (x > self.low)
        below = (x <= self.high) if self.includes_high else (x < self.high)
        return above & below & (x == x.round() if self.whole else True)

    def check(self, name: str, x: Numbers) -> Array:
        """`x` as an array of any shape, with every entry in range."""
        return on_device(self.on_host(name, as_floats(name, x)))

    def on_host(self, name: str, array: Floats) -> Floats:
        """The same check. A NumPy array stays one, since each transfer takes 50 microseconds."""
        if (values := known(array)) is None:
            return _nan_outside(self, array)
        if not (good := self.holds(values[()])).all():
            first = int(np.argmin(good))
            index = tuple(map(int, np.unravel_index(first, values.shape)))
            place = f" at position {index if index[1:] else first}" if index else ""
            got = float(values.flat[first])
            shown = repr(got).removesuffix(".0")  # every digit, since the last may be at fault
            raise ValueError(f"{name} must be {self.wording}, got {shown}{place}{self._hint(got)}")
        return array

    def scalar(self, name: str, advice: str = _BY_VMAP) -> "ScalarCheck":
        """A converter for a field that holds one number in this range."""
        return ScalarCheck(self, name, advice)

    def _hint(self, got: float) -> str:
        is_percentage = (self.low, self.high) == (0, 1) and 50 <= got < 100
        return f"; did you mean {got / 100:.12g}?" if is_percentage else ""


@dataclass(frozen=True)
class ScalarCheck:
    """Checks one number. As a field's converter, it also tells `fit` the field's range."""

    allowed: Range
    name: str
    advice: str = _BY_VMAP

    def __call__(self, x: Numbers) -> Array:
        return on_device(self.on_host(x))

    def on_host(self, x: Numbers) -> Floats:
        array = as_floats(self.name, x)
        if array.ndim:
            raise ValueError(
                f"{self.name} must be a single number, got shape {array.shape}; {self.advice}"
            )
        return self.allowed.on_host(self.name, array)


def as_rows(name: str, x: Numbers, rows: int, allowed: Range) -> Any:
    """A value in range for each of `rows`. One number stands for them all."""
    array = as_floats(name, x)
    if array.ndim and (len(array) != rows or array.size != rows):
        raise ValueError(
            f"{name} must have one value for each of {rows} rows, got shape {array.shape}"
        )
    if not isinstance(array, np.ndarray):
        return jnp.broadcast_to(allowed.check(name, array).ravel(), rows)
    column = np.broadcast_to(array.ravel(), rows)
    if not np.all(good := allowed.holds(column)):
        row = int(np.argmin(good))
        got = "a missing value (NaN)" if np.isnan(column[row]) else f"{column[row]:.15g}"
        raise ValueError(f"{name} must be {allowed.wording}, got {got} at row {row}")
    return column


def named_columns(name: str, table: DataFrame) -> dict[Any, Any]:
    """The columns of a data frame or a dict, as finite numbers of equal length."""
    names: Any = column_labels(table)
    if len(set(names)) < len(names):
        raise ValueError(f"{name}'s columns must have different names, got {names}")
    in_order = lambda key: aligned_column(table[key], table[names[0]], f"the columns of {name}")
    columns = {key: as_column(f"column {key!r}", in_order(key)) for key in names}
    lengths = {key: len(column) for key, column in columns.items()}
    if len(set(lengths.values())) != 1:
        raise ValueError(f"{name} needs one or more columns of equal length, got {lengths}")
    return {key: as_rows(f"column {key!r}", x, len(x), FINITE) for key, x in columns.items()}


def named_matrix(name: str, table: DataFrame, wanted: Labels = None) -> tuple[tuple[Any, ...], Any]:
    """The names of a table's columns, and a matrix of them, in the `wanted` order if they match."""
    named = named_columns(name, table)
    columns = list(named.values())
    order = positions_of(wanted, list(named), f"the columns of {name}") or range(len(columns))
    xp = np if all(isinstance(column, np.ndarray) for column in columns) else jnp
    return tuple(named), xp.column_stack([columns[i] for i in order])


@partial(jax.jit, static_argnums=0)
def _nan_outside(allowed: Range, x: Array) -> Array:
    return nan_where(~allowed.holds(x), x)


def constant(x: Numbers) -> Array:
    """A JAX float array."""
    return on_device(np.array(x, float))


NUMBER = Range("a number, not NaN", includes_low=True, includes_high=True)
FINITE = Range("finite, not NaN")
POSITIVE = Range("positive and finite", low=0)
NON_NEGATIVE = Range("zero or more, and finite", low=0, includes_low=True)
WHOLE = Range("a whole number, zero or more", low=0, includes_low=True, whole=True)
AT_LEAST_ONE = Range("at least 1, and finite", low=1, includes_low=True)
PROBABILITY = Range("in [0, 1]", 0, 1, includes_low=True, includes_high=True)
POSITIVE_PROBABILITY = Range("in (0, 1]", 0, 1, includes_high=True)
LEVEL = Range("strictly between 0 and 1", 0, 1)
UP_TO_INFINITY = Range("zero or more", low=0, includes_low=True, includes_high=True)
FLAG = Range("0 or 1 (True or False)", 0, 1, includes_low=True, includes_high=True, whole=True)


def not_a_model(x: object) -> str:
    """For an error: what was passed in place of a law or a copula, and what may have been meant."""
    if isinstance(x, type):
        return f"the class {x.__name__}; call it with any valid parameters"
    if hasattr(x, "converged"):
        return "the result of fit; pass its model"
    return f"{x!r:.80}"
