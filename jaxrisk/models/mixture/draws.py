"""Draws of a mixture. Each path picks a component, which then draws only for its own paths."""

import math
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.printable import unchecked
from jaxrisk.distributions.scores import noted, with_scores
from jaxrisk.distributions.tables.discrete import Discrete, stacked
from jaxrisk.models.years.plans import Around, Draws, Years
from jaxrisk.numerics.loops.adding import adding_loop
from jaxrisk.numerics.random.blocks import LongBlocks
from jaxrisk.numerics.random.streams import Stream

Scored = tuple[Years, Array | None]


@final
class AmongOthers(Around):
    """A component, with rows of zeros `before` and `after` its taps for those of the others."""

    before: int = eqx.field(static=True)
    after: int = eqx.field(static=True)

    def __call__(self, stream: Stream, n: int, proposed: Array | None) -> Years:
        years = self.inner(stream, n, proposed)
        return years._replace(layers=jnp.pad(years.layers, ((self.before, self.after), (0, 0))))


@final
class Mixed(Draws, LongBlocks):
    """Its blocks are long, so that each of hundreds of components has enough paths for a call.

    Attributes:
        choice: the weights, and once it is ready a sampler of the components' numbers.
    """

    choice: Any
    components: Any

    def ready(self, tail: bool) -> "Mixed":
        numbers = unchecked(Discrete, values=jnp.arange(float(len(self.choice))), probs=self.choice)
        return Mixed(numbers._sampler(), stacked(self.components).map(lambda x: x.ready(tail)))

    def __call__(self, stream: Stream, n: int, proposed: Array | None) -> Years:
        count = len(self.components)
        chosen = lax.stop_gradient(self.choice(stream.branch(0), n)).astype(int)
        by_component = lax.sort(chosen << 32 | jnp.arange(n)) & 2**32 - 1
        sizes = jnp.zeros(count, int).at[chosen].add(1)
        ends = jnp.cumsum(sizes)
        # With equal weights, one tile nearly always holds all of a component's paths.
        tile = 32 * math.ceil((n / count + 2.5 * math.sqrt(n / count)) / 32)

        def draw(component: Draws, substream: Stream, paths: Array) -> Scored:
            flags = None if proposed is None else proposed[paths]
            return with_scores(component, tile)(substream.for_paths(paths), tile, flags)

        def add_component(rows: Scored, component: Draws, i: Array) -> Scored:
            def add_tile(turn: Array, rows: Scored) -> Scored:
                places = ends[i] - sizes[i] + turn * tile + jnp.arange(tile)
                paths = by_component[jnp.minimum(places, n - 1)]
                drawn = draw(component, stream.branch(1 + i).branch(turn), paths)
                owners = jnp.where(places < ends[i], paths, n)
                return jax.tree.map(lambda x, y: x.at[..., owners].add(y, mode="drop"), rows, drawn)

            return adding_loop(0, -(-sizes[i] // tile), add_tile, rows)

        stream = stream._replace(wanted=None)
        like = jax.eval_shape(draw, self.components.first(), stream, jnp.zeros(tile, int))
        zeros = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], n)), like)
        return noted(self.components.fold(add_component, zeros))
