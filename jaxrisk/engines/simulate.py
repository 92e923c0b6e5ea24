"""The Monte Carlo engine."""

import os
from collections.abc import Iterator, Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxrisk.distributions.custom import fingerprints
from jaxrisk.distributions.loss import MAX_DRAWS, Loss
from jaxrisk.distributions.printable import with_fields
from jaxrisk.engines.bins import Bins
from jaxrisk.engines.checkpoint import Checkpoint
from jaxrisk.engines.devices import (
    check_same_job,
    device_line,
    in_a_mesh,
    on_each_device,
    own_devices,
    progress_bar,
)
from jaxrisk.engines.monte_carlo import Source
from jaxrisk.engines.path_slopes import held_on_bounds, with_slopes
from jaxrisk.losses.base import Losses
from jaxrisk.losses.simulated import Run, SimulatedLosses
from jaxrisk.losses.tally import Tally
from jaxrisk.models.base import Model, any_part, as_model, check_draws, for_draws
from jaxrisk.numerics.accuracy import doubt_in, warn, warn_if_doubtful
from jaxrisk.numerics.checks import as_whole
from jaxrisk.numerics.loops.cores import core_count, divided, map_on_cores, on_cores
from jaxrisk.numerics.random.blocks import SAMPLER_VERSION, LongBlocks
from jaxrisk.numerics.random.streams import Stream, as_key
from jaxrisk.numerics.tracing import Tree
from jaxrisk.programs import (
    compiled_stage,
    is_concrete,
    is_plain,
    on_a_cpu,
    remembered,
    stage,
    users_code_held,
)

MAX_PATHS = 2**53  # bins count in floats

_DRAWS_A_CALL = 3e7  # on each core. Between calls a run can report, be saved, or be stopped
_DRAWS_ON_A_GPU = 2e9
_HELD_TALLIES = 2**28  # the numbers in all the cores' tallies


@users_code_held()
def simulate(
    model: Loss,
    key: Array,
    paths: int,
    *,
    start: int = 0,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    tail: bool = False,
    checkpoint: str | os.PathLike | None = None,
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
        checkpoint: a file in which the run is saved as it goes. The same call goes on from there,
            and so does one for more paths.

    >>> import jax
    >>> from jaxrisk import Compound, Exponential, Poisson, simulate
    >>> losses = simulate(Compound(Poisson(2), Exponential(1)), jax.random.key(0), 10**6)
    >>> print(f"{losses.mean():.1f}")
    2.0
    """
    # A run that is drawn again knows its stream, and not the key that gave it.
    model, tail = as_model(model), bool(tail)
    seed = key if isinstance(key, Stream) else jax.random.key_data(as_key(key))
    count = as_whole("paths", paths, 1, MAX_PATHS)
    start = as_whole("start", start, 0, MAX_PATHS - count)
    wanted = range(start, start + count)
    if is_concrete((model, seed)):
        with own_devices(mesh) as line:
            model, seed = _unplaced((model, seed))
            return _in_turns(model, _stream(seed), tail, wanted, line, progress, checkpoint)
    if checkpoint is not None:
        raise TypeError("a checkpoint cannot be kept under jit, vmap or grad")
    line = None if mesh is None else device_line(mesh)
    if line is not None and in_a_mesh():  # a program cannot leave the mesh that it is traced in
        line = mesh
    ends, each = _ends(wanted), _paths_on_each(count, line)
    return _in_one_program(model, for_draws(held_on_bounds(model)), seed, ends, tail, line, each)


@users_code_held()
def simulate_batches(model: Model, key: Array, batches: Sequence[range]) -> list[Run]:
    """The runs that `simulate` would give, with one set of tables and bins for all of them."""
    source = _source(model, _stream(jax.random.key_data(as_key(key))), False)

    def run(bins: Bins, batch: range) -> Run:
        abreast = source.blocks_abreast(_paths_on_each(len(batch), None))
        bins, tally = _share(source, bins, _ends(batch), None, abreast)
        check_draws(model, tally.by_line())
        return _run_of(source, bins, tally, batch)

    first = run(Bins.unset(), batches[0])
    return [first, *map_on_cores(partial(run, Bins(first.knots)), batches[1:], len(batches))]


def paths_to_draw(key: Array | None, paths: int | None, least: int = 1) -> int | None:
    """For a call that is exact unless it has a key."""
    if key is None and paths is not None:
        raise ValueError("paths are simulated only with a key; pass key=jax.random.key(0)")
    wanted = 10**6 if paths is None else paths
    return None if key is None else as_whole("paths", wanted, least, MAX_DRAWS)


def _unplaced(tree: Tree) -> Tree:
    """Free of the mesh under which its arrays were made, which may not be the run's."""
    is_placed = lambda x: isinstance(getattr(x, "sharding", None), jax.NamedSharding)
    if not any(map(is_placed, jax.tree.leaves(tree))):
        return tree  # the same model, whose tables may be remembered
    return jax.tree.map(lambda x: jax.device_put(np.asarray(x)) if is_placed(x) else x, tree)


def _paths_on_each(paths: int, line: Mesh | None) -> int:
    """For `blocks_abreast`. It takes few values, since each is another program."""
    each = paths // (1 if line is None else line.size)
    return 1 if on_a_cpu() else next((x for x in (2**13, 2**17, 2**20) if each <= x), MAX_PATHS)


def _in_turns(
    model: Model,
    stream: Stream,
    tail: bool,
    paths: range,
    line: Mesh | None,
    progress: bool | None,
    file: str | os.PathLike | None,
) -> Losses:
    run, checkpoint = None, Checkpoint(file, model, line)
    try:
        source = _source(model, stream, tail)
        if tail and not any_part(source.sampler, "is_a_proposal"):
            warn("tail mode cannot help this model, so its paths are plain ones", UserWarning)
        run = checkpoint.resumed(source.stream.seed, tail, paths)
        rest = paths[0 if run is None else int(np.diff(run.ranges).sum()) :]
        settings = tail, paths.start, rest.start, rest.stop, SAMPLER_VERSION
        job = lambda: (model, fingerprints(model), stream.seed, settings)
        check_same_job(line, job, "models, keys, paths or checkpoints")
        with progress_bar(len(paths), "paths", progress, len(paths) - len(rest)) as bar:
            for turn, bins, tally in _turns(source, rest, line):
                check_draws(model, tally.by_line())
                new = _run_of(source, bins, tally, range(paths.start, turn.stop))
                if run is not None and turn.start == rest.start:
                    run.check_alike(new, f"go on from {file}")
                run = new if run is None else new._replace(tally=run.tally + tally)
                checkpoint.keep(run, is_last=turn.stop == paths.stop)
                bar.update(len(turn))
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["losses"] = run and SimulatedLosses.of(model, run)
        count = 0 if run is None else np.diff(run.ranges).sum()
        interrupt.add_note(f"{count:,} of {len(paths):,} paths are in this exception's `losses`")
        checkpoint.keep(run, is_last=True)
        raise
    assert run is not None
    checkpoint.wait()
    return SimulatedLosses.of(model, run)


def _ends(paths: range) -> np.ndarray:
    return np.array([paths.start, paths.stop])


def _run_of(source: Source, bins: Bins, tally: Tally, paths: range) -> Run:
    return Run(tally, bins.knots, source.stream.seed, _ends(paths)[None], np.int64(SAMPLER_VERSION))


def _source(model: Model, stream: Stream, tail: bool) -> Source:
    source, doubt = _without_a_key(for_draws(model), tail)
    warn_if_doubtful(source.cost, doubt)
    return with_fields(source, stream=stream)


@remembered
@stage(runs="once")
def _without_a_key(model: Model, tail: bool) -> tuple[Source, Array]:
    """Runs of one model share its tables."""
    source = Source.of(model, Stream.from_words(jnp.zeros(2, jnp.uint32)), tail)
    return source, doubt_in(source)


_stream = stage(lambda seed: seed if isinstance(seed, Stream) else Stream.from_words(seed))


def _turns(source: Source, paths: range, line: Mesh | None) -> Iterator[tuple[range, Bins, Tally]]:
    """Each turn's paths, and their tally. On a mesh, every host takes the same turns."""
    bins, cost, workers = Bins.unset(), float(source.cost), 1 if line is None else line.size
    if line is None and on_a_cpu() and is_plain(jax.tree.leaves(source)):
        # A core must draw enough to repay the clearing and adding of its own tally.
        worthwhile = int(len(paths) * cost / source.tally_size)
        workers = max(min(core_count(), worthwhile, _HELD_TALLIES // source.tally_size), 1)
    draws = max(_DRAWS_A_CALL if on_a_cpu() else _DRAWS_ON_A_GPU, 10 * source.tally_size)
    abreast = source.blocks_abreast(_paths_on_each(len(paths), line))
    each, unit = max(int(draws / cost), 16), source.size * abreast
    if source.size == LongBlocks.size:  # each is drawn whole, and each call maps much memory
        each = max(4 * each, unit)
    length = workers * (each // unit * unit or each)
    source, bins = (source, bins) if line is None else jax.device_get((source, bins))
    for first in paths[::length]:
        turn = range(first, min(first + length, paths.stop))
        if line is None:
            share = lambda piece, bins=bins: _share(source, bins, _ends(piece), None, abreast)
            parts = on_cores(share, divided(turn, workers, source.size))
        else:
            parts = [jax.device_get(_share(source, bins, _ends(turn), line, abreast))]
        bins = parts[0][0]
        yield turn, bins, reduce(Tally.__add__, [tally for _, tally in parts])


@partial(compiled_stage, one_core=True)
def _share(
    source: Source, bins: Bins, ends: Array, line: Mesh | None, abreast: int
) -> tuple[Bins, Tally]:
    """One tally of the paths between `ends`."""
    if line is None:
        return source.tally(bins, ends[0], ends[1], abreast)

    def on_device(source: Source, bins: Bins, ends: Array) -> tuple[Bins, Tally]:
        each = -((ends[0] - ends[1]) // line.size)
        each += jnp.where(each > source.size, -each % source.size, 0)
        places = lax.axis_index(line.axis_names) + jnp.arange(2)
        first, end = jnp.minimum(ends[0] + each * places, ends[1])
        bins, tally = source.tally(bins, first, end, abreast)
        return bins, tally.over_devices(line.axis_names)

    return on_each_device(on_device, line)(source, bins, ends)


@compiled_stage
def _in_one_program(
    model: Model,
    drawn: Model,
    seed: Array | Stream,
    ends: Array,
    tail: bool,
    line: Mesh | None,
    each: int,
) -> Losses:
    @with_slopes
    def run(scored: bool, model: Model, stream: Stream, ends: Array) -> tuple[Bins, Tally]:
        source = Source.of(model, stream, tail, scored)
        return _share(source, Bins.unset(), ends, line, source.blocks_abreast(each))

    stream = _stream(seed)
    bins, tally = run(drawn, stream, ends)
    version = jnp.asarray(SAMPLER_VERSION)
    return SimulatedLosses.of(model, Run(tally, bins.knots, stream.seed, ends[None], version))
