"""One function of a model, over many sets of parameters."""

import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, subjaxprs
from jax.sharding import Mesh, PartitionSpec
from jax.stages import Wrapped

from jaxrisk.engines.devices import AXIS, check_same_job, own_devices, progress_bar
from jaxrisk.numerics.accuracy import AccuracyWarning, warn
from jaxrisk.numerics.checks import Numbers, as_floats
from jaxrisk.numerics.labels import aligned_together
from jaxrisk.numerics.loops.chunking import chunk_values
from jaxrisk.numerics.loops.stacking import Result
from jaxrisk.numerics.tracing import tracing_users
from jaxrisk.programs import compiled_stage, digest_of, on_a_cpu

_MOST_ABREAST = 256
_BATCHES_A_TURN = 32  # between turns the bar moves, and Ctrl-C is heard


def sweep(
    function: Callable[..., Result],
    *parameters: Numbers,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Any:
    """`jax.vmap(function)(*parameters)`, in the memory of a few rows, and on all the devices.

    Args:
        function: takes one row of each of `parameters`, and gives an array or a pytree of arrays.
            It is compiled, so `aggregate` needs a grid.
        parameters: arrays of numbers or of keys, of equal length. Integers are passed as floats,
            unless the function needs them whole, as for an index or a seed.
        mesh, progress: as for `simulate`.

    >>> from jaxrisk import Exponential, sweep
    >>> print(sweep(lambda rate: Exponential(rate).mean(), [1, 2, 4]))
    [1.   0.5  0.25]
    """
    parameters = tuple(map(_stacked_keys, aligned_together(parameters, "sweep's parameters")))
    columns = [_as_column(f"parameter {i}", x) for i, x in enumerate(parameters)]
    lengths = {len(column) if column.ndim else 0 for column in columns}
    if len(lengths) != 1 or 0 in lengths:
        shapes = [column.shape for column in columns]
        raise ValueError(f"sweep needs one or more arrays of equal length, got the shapes {shapes}")
    rows, function = lengths.pop(), _with_keys(function, parameters)
    with tracing_users("sweep's function"), own_devices(mesh) as line:
        run = lambda columns: (_over_rows(function, columns, line, progress), columns)
        result, columns = _with_fewest_whole(run, columns, parameters)
    invalid = np.any(
        [(x != x).reshape(rows, -1).any(axis=1) for x in jax.tree.leaves(result)], axis=0
    )
    if invalid.any():
        row = int(invalid.argmax())
        cause = _cause(function, [column[row] for column in columns])
        warn(f"{invalid.sum():,} rows of the sweep gave NaN, the first being row {row}{cause}")
    return result


def _cause(function: Callable[..., object], row: list) -> str:
    """What a plain call says, which compiled code cannot."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", AccuracyWarning)
        try:
            function(*map(jax.device_put, row))
        except (AccuracyWarning, ValueError) as complaint:
            return f": {complaint}"
    return ""


def _over_rows(
    function: Callable[..., Result], columns: list, line: Mesh | None, progress: bool | None
) -> Result:
    rows, parts = len(columns[0]), []
    check_same_job(line, lambda: (_steps_of(function, columns), columns), "functions or parameters")
    devices, of_row = 1 if line is None else line.size, jax.jit(lambda *row: function(*row))
    each = -(-rows // devices)
    batch = _even_share(each, _rows_abreast(of_row, columns))
    turn = devices * batch * _even_share(-(-each // batch), _BATCHES_A_TURN)
    run = compiled_stage(partial(_run, of_row, line, batch))
    with progress_bar(rows, "rows", progress) as bar:
        for first in range(0, rows, turn):
            index = np.minimum(first + np.arange(turn), rows - 1)
            parts.append(jax.device_get(run([column[index] for column in columns])))
            bar.update(min(turn, rows - first))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:rows], *parts)


def _even_share(count: int, most: int) -> int:
    """The size, up to `most`, of the fewest equal pieces that hold `count`."""
    return -(-count // -(-count // most))


def _rows_abreast(of_row: Wrapped, columns: list) -> int:
    """A GPU takes as many as keep each of their arrays within one chunk."""
    if on_a_cpu():
        return 1
    steps = of_row.trace(*(column[0] for column in columns)).jaxpr
    return min(max(chunk_values() // _largest_array(steps.jaxpr), 1), _MOST_ABREAST)


def _largest_array(jaxpr: Jaxpr) -> int:
    sizes = (math.prod(getattr(x.aval, "shape", ())) for step in jaxpr.eqns for x in step.outvars)
    return max([1, *sizes, *map(_largest_array, subjaxprs(jaxpr))])


def _steps_of(function: Callable[..., object], columns: list) -> bytes:
    """A digest of the program for one row."""
    traced = jax.jit(lambda *row: function(*row)).trace(*(column[0] for column in columns))
    return digest_of(traced.jaxpr, traced.lower().as_text()).encode()


def _with_fewest_whole(
    run: Callable[[list], Result], columns: list, given: Sequence[Numbers]
) -> Result:
    """Integers overflow, so only those that the function cannot take as floats stay whole."""
    integers = [
        i for i, x in enumerate(given) if not _is_keys(x) and np.asarray(x).dtype.kind in "iu"
    ]
    errors = []
    for count in range(len(integers) + 1):
        for whole in itertools.combinations(integers, count):
            try:
                return run(
                    [np.asarray(given[i]) if i in whole else x for i, x in enumerate(columns)]
                )
            except (IndexError, TypeError) as error:
                errors.append(error)
    raise errors[-1]


def _stacked_keys(x: Numbers) -> Numbers:
    return jnp.stack(x) if isinstance(x, list | tuple) and x and all(map(_is_keys, x)) else x


def _is_keys(x: Numbers) -> bool:
    return isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _as_column(name: str, x: Numbers) -> np.ndarray:
    if _is_keys(x):
        return np.asarray(jax.random.key_data(x)) if x.ndim else np.zeros(())
    return np.asarray(as_floats(name, x))


def _with_keys(
    function: Callable[..., Result], parameters: Sequence[Numbers]
) -> Callable[..., Result]:
    def as_given(x: Numbers, given: Numbers) -> Array:
        if not _is_keys(given):
            return x
        return jax.random.wrap_key_data(x, impl=jax.random.key_impl(given))

    return lambda *row: function(*map(as_given, row, parameters))


def _run(function: Callable[..., Result], line: Mesh | None, batch: int, columns: list) -> Result:
    each = partial(lax.map, lambda row: function(*row), batch_size=batch if batch > 1 else None)
    if line is None:
        return each(columns)
    gathered = lambda columns: lax.all_gather(each(columns), AXIS, tiled=True)
    rows, whole = PartitionSpec(AXIS), PartitionSpec()
    return jax.shard_map(gathered, mesh=line, in_specs=rows, out_specs=whole, check_vma=False)(
        columns
    )
