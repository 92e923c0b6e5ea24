"""The Monte Carlo engine."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxrisk.distributions.loss import Loss
from jaxrisk.engines.bins import BIN_COUNT, Bins
from jaxrisk.engines.devices import AXIS, device_line, progress_bar
from jaxrisk.engines.monte_carlo import Source, with_pathwise_slopes
from jaxrisk.losses.base import Losses
from jaxrisk.losses.simulated import SimulatedLosses
from jaxrisk.losses.tally import Tally
from jaxrisk.models.base import Model, as_model
from jaxrisk.numerics.accuracy import doubt_in, warn_if_doubtful
from jaxrisk.numerics.checks import as_whole
from jaxrisk.numerics.random.streams import Stream, as_key
from jaxrisk.programs.memo import is_concrete
from jaxrisk.programs.stage import compiled_stage, planning_stage, stage

MAX_PATHS = 2**53  # bins count in floats

_DRAWS_A_CALL = {"cpu": 3e7}  # on each device. Between calls a run can report, or be stopped.


def simulate(
    model: Loss,
    key: Array,
    paths: int,
    *,
    start: int = 0,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    tail: bool = False,
) -> Losses:
    """The law of a model's total from simulated paths, in constant memory.

    Path k depends on the key and on k alone, however the work is divided. After Ctrl-C, the
    `losses` attribute of the KeyboardInterrupt holds the paths that were finished, or None.

    Args:
        model: a model, or a distribution.
        key: a JAX random key.
        paths: how many to draw.
        start: the number of the first. `merge` joins runs that cover different paths.
        mesh: the devices that share the work. By default all do, or under `jit` only one.
        progress: whether to show a bar. By default long runs do, on a terminal or in a notebook.
        tail: whether to draw more large losses, and weigh each path to make up for it.

    >>> import jax
    >>> from jaxrisk import Compound, Exponential, Poisson, simulate
    >>> losses = simulate(Compound(Poisson(2), Exponential(1)), jax.random.key(0), 10**6)
    >>> print(f"{losses.mean():.1f}")
    2.0
    """
    model, key, line = as_model(model), as_key(key), device_line(mesh)
    paths = as_whole("paths", paths, 1, MAX_PATHS)
    start = as_whole("start", start, 0, MAX_PATHS - paths)
    if not is_concrete((model, key)):
        ends = np.array([start, start + paths])
        return _in_one_program(model, key, ends, bool(tail), mesh and line)
    try:
        source, doubt = _prepare(model, jax.random.key_data(key), bool(tail))
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["losses"] = None
        raise
    warn_if_doubtful(source.cost, doubt)
    return _in_turns(model, source, range(start, start + paths), line, progress)


@planning_stage
def _prepare(model: Model, words: Array, tail: bool) -> tuple[Source, Array]:
    source = Source.of(model, Stream.from_words(words), tail)
    return source, doubt_in(source)


def _in_turns(
    model: Model, source: Source, paths: range, line: Mesh | None, progress: bool | None
) -> Losses:
    """The turns depend on the model alone, so every host takes the same ones."""
    draws = max(_DRAWS_A_CALL.get(jax.default_backend(), 2e9), 20 * BIN_COUNT * source.lines)
    each = max(int(draws / float(source.cost)), 16)
    turn = (each // source.size * source.size or each) * (1 if line is None else line.size)
    local = (lambda x: x) if line is None else jax.device_get
    source, bins, done = local(source), local(Bins.unset()), None

    def finished() -> Any:
        return done and SimulatedLosses.of(
            model, source.stream, done[0], np.array([[paths.start, done[1]]])
        )

    try:
        with progress_bar(len(paths), "paths", progress) as bar:
            for first in paths[::turn]:
                end = min(first + turn, paths.stop)
                bins, tally, agree = local(_share(source, bins, np.array([first, end]), line))
                if not agree:
                    raise ValueError("the hosts were given different models, keys or paths")
                done = jax.block_until_ready(tally if done is None else _added(done[0], tally)), end
                bar.update(end - first)
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["losses"] = finished()
        count = done[1] - paths.start if done else 0
        interrupt.add_note(f"{count:,} of {len(paths):,} paths are in this exception's `losses`")
        raise
    return finished()


_added = stage(Tally.__add__)


@compiled_stage
def _share(source: Source, bins: Bins, ends: Array, line: Mesh | None) -> tuple[Bins, Tally, Any]:
    """One tally of the paths between `ends`, and whether all the devices were on the same job."""
    if line is None:
        return *source.tally(bins, ends[0], ends[1]), True

    def on_device(source: Source, bins: Bins, ends: Array) -> tuple[Bins, Tally, Array]:
        each = -((ends[0] - ends[1]) // line.size)
        each += jnp.where(each > source.size, -each % source.size, 0)
        first, end = jnp.minimum(ends[0] + each * (lax.axis_index(AXIS) + jnp.arange(2)), ends[1])
        bins, tally = source.tally(bins, first, end)
        job = lax.stop_gradient(jnp.append(jnp.nan_to_num(bins.knots), ends))
        highest, lowest = lax.pmax(jnp.stack([job, -job]), AXIS)
        return bins, tally.over_devices(AXIS), jnp.all(highest + lowest <= 1e-9 * highest)

    whole = PartitionSpec()
    return jax.shard_map(on_device, mesh=line, in_specs=whole, out_specs=whole, check_vma=False)(
        source, bins, ends
    )


@compiled_stage
def _in_one_program(model: Model, key: Array, ends: Array, tail: bool, line: Mesh | None) -> Losses:
    @with_pathwise_slopes
    def run(model: Model, stream: Stream, ends: Array) -> Tally:
        return _share(Source.of(model, stream, tail), Bins.unset(), ends, line)[1]

    stream = Stream.from_key(key)
    return SimulatedLosses.of(model, stream, run(model, stream, ends), ends[None])
