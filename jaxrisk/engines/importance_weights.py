"""Tail mode: each path's weight under importance sampling.

Paths come from a defensive mixture (Hesterberg 1995): a share s from the model itself, and the rest
from a proposal that favours the upper tail. If r is the proposal's density over the model's, a path
has the weight 1 / (s + (1 - s) r). Its mean is one, and it is never above 1 / s.
"""

from typing import NamedTuple

from jax import Array

from jaxrisk.distributions.importance_sampling import TailSampler
from jaxrisk.numerics.random.streams import Stream

_PLAIN_SHARE = 0.3


class Paths(NamedTuple):
    """`lines` has a row for each line and a column for each path."""

    lines: Array
    weights: Array


def weighted_paths(sampler: TailSampler, stream: Stream, n: int) -> Paths:
    proposed = stream.branch(0).uniform(n) > _PLAIN_SHARE
    lines, ratios = sampler(stream.branch(1), proposed)
    return Paths(lines, 1 / (_PLAIN_SHARE + (1 - _PLAIN_SHARE) * ratios))
