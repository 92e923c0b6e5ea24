"""One function of a model, over many sets of parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxrisk.engines.devices import AXIS, device_line, progress_bar
from jaxrisk.numerics.accuracy import warn
from jaxrisk.numerics.checks import as_floats

_ROWS_A_CALL = {"cpu": 32}  # on each device
_ROWS_AT_ONCE = {"cpu": None}


def sweep(
    function: Callable[..., Any],
    *parameters: Any,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Any:
    """`jax.vmap(function)(*parameters)`, in the memory of a few rows, and on all the devices.

    Args:
        function: takes one row of each of `parameters`, and gives an array or a pytree of arrays.
            It is compiled, so `aggregate` needs a grid.
        parameters: arrays of equal length.
        mesh, progress: as for `simulate`.

    >>> from jaxrisk import Exponential
    >>> print(sweep(lambda rate: Exponential(rate).mean(), [1, 2, 4]))
    [1.   0.5  0.25]
    """
    columns = [np.asarray(as_floats(f"parameter {i}", x)) for i, x in enumerate(parameters)]
    lengths = {len(column) if column.ndim else 0 for column in columns}
    if len(lengths) != 1 or 0 in lengths:
        shapes = [column.shape for column in columns]
        raise ValueError(f"sweep needs one or more arrays of equal length, got the shapes {shapes}")
    rows, line, parts = lengths.pop(), device_line(mesh), []
    turn = _ROWS_A_CALL.get(jax.default_backend(), 1024) * (1 if line is None else line.size)
    with progress_bar(rows, "rows", progress) as bar:
        for first in range(0, rows, turn):
            index = np.minimum(first + np.arange(turn), rows - 1)
            parts.append(
                jax.device_get(_run(function, line, [column[index] for column in columns]))
            )
            bar.update(min(turn, rows - first))
    result = jax.tree.map(lambda *pieces: np.concatenate(pieces)[:rows], *parts)
    spoilt = np.any(
        [(x != x).reshape(rows, -1).any(axis=1) for x in jax.tree.leaves(result)], axis=0
    )
    if spoilt.any():
        warn(
            f"{spoilt.sum():,} rows of the sweep gave NaN, the first being row {spoilt.argmax()}; "
            "call the function on that row to see the cause"
        )
    return result


@partial(jax.jit, static_argnames=("function", "line"))
def _run(function: Callable[..., Any], line: Mesh | None, columns: list) -> Any:
    batch = _ROWS_AT_ONCE.get(jax.default_backend(), 64)
    each = partial(lax.map, lambda row: function(*row), batch_size=batch)
    if line is None:
        return each(columns)
    gathered = lambda columns: lax.all_gather(each(columns), AXIS, tiled=True)
    rows, whole = PartitionSpec(AXIS), PartitionSpec()
    return jax.shard_map(gathered, mesh=line, in_specs=rows, out_specs=whole, check_vma=False)(
        columns
    )
