"""The timed jobs. Each builds its model inside the timed call, as a user would."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

import jaxrisk as rk
from benchmarks import peers


@dataclass(frozen=True)
class Job:
    """A task for jaxrisk and for a peer.

    The `summary` of each answer, which is not timed, must be within `rtol` of `reference`.
    """

    task: str
    ours: Callable[[], Any]
    peer_name: str
    peer: Callable[[], Any]
    target: float
    reference: Callable[[], Any]
    rtol: float
    peer_reference: float | None = None
    summary: Callable[[np.ndarray], Any] = np.asarray


F1_QUANTILE = 5853.06


def heavy_tailed(sigma: Any) -> rk.Compound:
    return rk.Compound(rk.Poisson(100), rk.Lognormal(0, sigma))


def quantile(sigma: Any, step: float, size: int) -> jax.Array:
    return rk.VaR(0.999)(rk.aggregate(heavy_tailed(sigma), rk.Grid(step, size)))


def one_fft(step: float, size: int) -> Job:
    return Job(
        task=f"VaR 0.999 of Poisson(100)-Lognormal(0, 2) on 2^{size.bit_length() - 1} points",
        ours=lambda: quantile(2.0, step, size),
        peer_name="gemact",
        peer=lambda: peers.gemact_quantile(2.0, step, size),
        target=3,
        reference=lambda: F1_QUANTILE,
        rtol=1e-4,
    )


SIGMAS = np.linspace(1, 2, 100)
TEN_LINES = [(5.0 * (i + 1), 1 + i / 2, 10.0 + i) for i in range(10)]
TEN_SHARES = [
    59.3396,
    128.5194,
    209.5603,
    303.0695,
    409.4443,
    529.028,
    662.1467,
    809.1215,
    970.2731,
    1145.9243,
]


def ten_shares() -> jax.Array:
    lines = [
        rk.Compound(rk.Poisson(n), rk.Gamma(shape, shape / mean)) for n, shape, mean in TEN_LINES
    ]
    return rk.allocate(rk.TVaR(0.99), rk.aggregate(rk.Portfolio(lines), rk.Grid(1 / 8, 2**16)))


def simulated_model() -> rk.Compound:
    return rk.Compound(rk.Poisson(10), rk.Lognormal(0, 1))


JOBS = {
    "F1": one_fft(1 / 8, 2**16),
    "F2": one_fft(1 / 128, 2**20),
    "F3": Job(
        task="F1 for 100 values of sigma, by vmap",
        ours=lambda: jax.vmap(lambda sigma: quantile(sigma, 1 / 8, 2**16))(SIGMAS),
        peer_name="gemact",
        # gemact raises on its own rounding noise at the smaller sigmas, so it repeats F1.
        peer=lambda: [peers.gemact_quantile(2.0, 1 / 8, 2**16) for _ in SIGMAS],
        peer_reference=F1_QUANTILE,
        target=5,
        reference=lambda: [quantile(sigma, 1 / 64, 2**19) for sigma in SIGMAS],
        rtol=1e-4,
    ),
    "F4": Job(
        task="TVaR 0.99 allocated to 10 Poisson-gamma lines on 2^16 points",
        ours=ten_shares,
        peer_name="aggregate",
        peer=lambda: peers.aggregate_shares(TEN_LINES, 1 / 8),
        target=10,
        reference=lambda: TEN_SHARES,
        rtol=1e-4,
    ),
    "M1": Job(
        task="TVaR 0.99 from 1e6 years of Poisson(10)-Lognormal(0, 1)",
        ours=lambda: rk.TVaR(0.99)(rk.simulate(simulated_model(), jax.random.key(0), 10**6)),
        peer_name="numpy",
        peer=lambda: peers.numpy_tail_mean(10**6),
        target=2,
        reference=lambda: rk.TVaR(0.99)(rk.aggregate(simulated_model())),
        rtol=1e-2,  # four standard errors
    ),
    "S1": Job(
        task="1e5 paths of 100 periods of PoissonMA1(2.4, 0.5)",
        ours=lambda: rk.PoissonMA1(2.4, 0.5, 100).sample(jax.random.key(0), 10**5),
        peer_name="numpy",
        peer=lambda: peers.numpy_ma1(2.4, 0.5, 100, 10**5),
        target=3,
        summary=lambda counts: [
            counts.mean(),
            counts.var(),
            (counts[:, 1:] * counts[:, :-1]).mean(),
        ],
        reference=lambda: [2.4, 2.4, 2.4**2 + 0.8],
        rtol=3e-3,
    ),
}
