"""The kernels, waits and memory of each job."""

from collections.abc import Callable
from functools import cache
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

import jaxrisk as rk
from benchmarks.gpu import a100
from benchmarks.gpu.counting import Program, known_lengths
from benchmarks.gpu.jobs import MODELS, jobs_of
from benchmarks.jobs import heavy_tailed, simulated_model
from jaxrisk.engines.bins import Bins
from jaxrisk.engines.monte_carlo import Source
from jaxrisk.numerics.random.blocks import block_size, blocks_abreast
from jaxrisk.numerics.random.streams import Stream

Figures = dict[str, list[float]]

device = cache(a100.device)


def compiled(job: Callable[..., Any], *arguments: Any) -> Any:
    """With jaxrisk laying it out as it would on a GPU."""
    place = jax.sharding.SingleDeviceSharding(device())
    kind = lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place)
    with patch("jax.default_backend", lambda: "gpu"):
        return jax.jit(job).lower(*jax.tree.map(kind, arguments)).compile()


def of_model(name: str) -> Figures:
    figures = {}
    for job, function in jobs_of(name).items():
        program = compiled(function, np.float64(0.5))
        text, memory = program.as_text(), program.memory_analysis()
        if "callback" in "".join(x for x in text.splitlines() if "custom_call_target" in x):
            raise SystemExit(f"{name}'s {job} calls back to the host")
        size = memory.temp_size_in_bytes + memory.output_size_in_bytes
        figures[f"{name}, {job}"] = [*Program(text).counts(), -(-size // 2**20)]
    return figures


def of_targets(_: str) -> Figures:
    """G1 is one turn of the loop over blocks. M1's own two loops take two turns or fewer."""
    source = jax.eval_shape(
        lambda: Source.of(simulated_model(), Stream.from_key(jax.random.key(0)), False)
    )
    with patch("jax.default_backend", lambda: "gpu"):
        count = blocks_abreast(1, 10**9, block_size(1))
    tally = lambda source, bins, ends: source.tally(bins, ends[0], ends[1], count)
    program = Program(compiled(tally, source, Bins.unset(), np.zeros(2, int)).as_text())
    kernels, waits = max(program.counts(body, turns=2) for body in program.loops())
    millions = count * source.size / 1e6

    rounded = lambda sigma: rk.discretize(heavy_tailed(sigma).severity, rk.Grid(1 / 512, 2**22))
    trips = max(known_lengths(compiled(rounded, np.float64(2)).as_text()), default=1)
    return {"G1": [round(kernels / millions, 1), round((waits + 1) / millions, 1)], "G2": [trips]}


def measured(name: str) -> Figures:
    return (of_model if name in MODELS else of_targets)(name)
