"""What happens to one claim on its way out through the models that are built on it.

Each of those models is a frame. A source of claims has only a few of the company's lines, so it
keeps only the steps that touch them. Sources with like steps are then stacked, whatever their
terms.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol, final

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrisk.models.lines import as_vector, group_sums
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.programs import Module


class Tap(NamedTuple):
    """A line's part of the sum in a treaty's layer. `depth` counts the programmes outside it."""

    depth: int
    treaty: int
    line: int


class Largest(NamedTuple):
    """Amounts of which a path keeps the largest, and not the sum."""

    amounts: Array


Tapped = tuple[Array | Largest, ...]
"""A claim's part of each tap, in rows."""


class Step(Module):
    @abstractmethod
    def __call__(self, claim: Array, stream: Stream) -> tuple[Array, Tapped]:
        """The claim as the next step sees it, with a row for each line, and what is tapped."""


class Passage(NamedTuple):
    """A frame's step for a claim on some lines.

    Attributes:
        lines: those that the claim is on afterwards.
        varying: the depth and place of each treaty whose part of it depends on the whole year.
        needs_claims: the error for a source that has no single claims, if there are `taps`.
    """

    step: Step | None
    lines: tuple[int, ...]
    taps: tuple[Tap, ...] = ()
    varying: frozenset[tuple[int, int]] = frozenset()
    needs_claims: str = ""


class Frame(Protocol):
    def on(self, lines: tuple[int, ...]) -> Passage: ...


@final
class Relabel(NamedTuple):
    """Line i is multiplied by any `factors[i]` and goes to `targets[i]`, if anywhere."""

    targets: Sequence[int | None]
    factors: Sequence[Array | None] | None = None

    def on(self, lines: tuple[int, ...]) -> Passage:
        targets = [self.targets[i] for i in lines]
        kept = tuple(dict.fromkeys(i for i in targets if i is not None))
        factors = tuple(self.factors[i] if self.factors else None for i in lines)
        if len(kept) == len(lines) and all(x is None for x in factors):
            return Passage(None, kept)
        return Passage(
            _Merge(factors, tuple(i if i is None else kept.index(i) for i in targets)), kept
        )


@final
class _Merge(Step):
    factors: tuple[Array | None, ...]
    targets: tuple[int | None, ...] = eqx.field(static=True)

    def __call__(self, claim: Array, stream: Stream) -> tuple[Array, Tapped]:
        if any(x is not None for x in self.factors):
            claim *= as_vector(self.factors)[:, None]
        return group_sums(claim, self.targets, len(set(self.targets) - {None})), ()


@final
class Peak(Step):
    """It taps the largest claim of each source."""

    def on(self, lines: tuple[int, ...]) -> Passage:
        lack = "largest_claim needs single claims"
        return Passage(self, (), (Tap(-1, 0, 0),), needs_claims=lack)

    def __call__(self, claim: Array, stream: Stream) -> tuple[Array, Tapped]:
        return claim, (Largest(jnp.maximum(claim.sum(axis=0, keepdims=True), 0)),)


class Claim(NamedTuple):
    """Claims as they were drawn, with what is tapped of them; or the sums of those by path."""

    amounts: Array
    tapped: Tapped

    def layers(self) -> Array:
        rows = (x.amounts if isinstance(x, Largest) else x for x in self.tapped)
        return jnp.concatenate([jnp.zeros((0, self.amounts.shape[-1])), *rows])


@final
class Route(Module):
    """The steps of one source's claims, as far as the last that taps them."""

    steps: tuple[Step, ...] = ()

    def __call__(self, amounts: Array, stream: Stream) -> Claim:
        claim, tapped = jnp.atleast_2d(amounts), ()
        for step in self.steps:
            claim, more = step(claim, stream)
            tapped += more
        return Claim(amounts, tapped)


def passages(frames: Sequence[Frame], lines: tuple[int, ...]) -> list[Passage]:
    """Through the `frames`, which are innermost first, up to the last tap."""
    found: list[Passage] = []
    for frame in frames:
        if lines:
            found.append(frame.on(lines))
            lines = found[-1].lines
    while found and not found[-1].taps:
        found.pop()
    return found
