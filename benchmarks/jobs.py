"""The timed jobs. Each builds its model inside the timed call, as a user would."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import jax
import numpy as np

import jaxrisk as rk
from benchmarks import peers


@dataclass(frozen=True)
class Job:
    """A task for jaxrisk and for a peer.

    The `summary` of each answer, which is not timed, must be within `rtol` of `reference`.
    A peer that is a `yardstick` does another task, and only its time counts.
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
    yardstick: bool = False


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


def many_claims() -> rk.Compound:
    return rk.Compound(rk.NegativeBinomial(200, 1 / 101), rk.Gamma(0.8, 200))


def small_model() -> rk.Compound:
    return rk.Compound(rk.Poisson(3), rk.Gamma(2, 1))


@cache
def hurricanes() -> tuple[np.ndarray, np.ndarray]:
    """Made-up rates and losses, in which 6.9 events a year cost 6.3m and one passes 2m."""
    random = np.random.default_rng(0)
    losses = np.minimum(random.gamma(0.27, 3.4e6, 32_060), 24e6).round() + 1
    return np.full(len(losses), 6.9 / len(losses)), losses


def net_of_a_layer() -> rk.Model:
    treaty = rk.Treaty(2e6, 3e6, reinstatements=[0])
    return rk.Reinsured(rk.EventTable(*hurricanes()), [treaty]).net


def nested(family: type, thetas: tuple[float, ...], size: int) -> rk.Archimedean:
    groups = [range(i * size, (i + 1) * size) for i in range(len(thetas) - 1)]
    children = [
        rk.Archimedean(family(x), group) for x, group in zip(thetas[1:], groups, strict=True)
    ]
    return rk.Archimedean(family(thetas[0]), children)


def exact_capital(book: rk.Portfolio) -> np.ndarray:
    losses, tail = rk.aggregate(book), rk.TVaR(0.99)
    return np.append(tail(losses), rk.allocate(tail, losses))


def beside_simulation(task: str, book: Callable[[], rk.Portfolio], target: float) -> Job:
    """It is checked by its TVaR, and by the share of the first half of its lines."""

    def simulated() -> np.ndarray:
        paths = rk.simulate(book(), jax.random.key(0), 10**8 // len(book().lines) * 2)
        return halves(np.append(rk.TVaR(0.99)(paths), rk.allocate(rk.TVaR(0.99), paths)))

    halves = lambda figures: [figures[0], figures[1 : 1 + len(figures) // 2].sum()]
    job = against_numpy(task, lambda: exact_capital(book()), simulated, target, 0.03)
    return replace(job, summary=halves)


def ten_lognormals() -> rk.Portfolio:
    return rk.Portfolio([rk.Lognormal(0, 1)] * 10, nested(rk.Gumbel, TWO_GROUPS, 5))


def loans(count: int, is_gaussian: bool) -> rk.Portfolio:
    lines = [rk.Binomial(1, p) for p in np.linspace(0.001, 0.05, count)]
    if is_gaussian:
        return rk.Portfolio(lines, rk.Gaussian.from_loadings(np.full(count, 0.2**0.5)))
    return rk.Portfolio(lines, rk.Archimedean(rk.Frank(3), count))


def draws(
    task: str, copula: Callable[[], rk.Copula], peer: tuple[str, float], target: float
) -> Job:
    points = np.array([[0.5] * 10, [0.4, 0.9] * 5])
    return Job(
        task=f"1e6 by 10 draws of {task}",
        ours=lambda: copula().sample(jax.random.key(0), 10**6),
        peer_name="statsmodels",
        peer=lambda: peers.statsmodels_draws(*peer),
        target=target,
        summary=lambda u: [(u <= point).all(axis=1).mean() for point in points],
        reference=lambda: copula().cdf(points),
        rtol=2e-2,
        yardstick=task.startswith("nested"),
    )


def against_numpy(
    task: str, ours: Callable[[], Any], reference: Callable, target: float, rtol: float
) -> Job:
    peer = lambda: peers.numpy_tail_mean(10**6)
    return Job(task, ours, "numpy", peer, target, reference, rtol, yardstick=True)


def likelihood(family: type, thetas: tuple[float, ...], size: int, target: float) -> Job:
    """The gradient in the root's theta is checked against a difference of the plain density."""
    u = np.random.default_rng(0).uniform(size=(10**4, size * (len(thetas) - 1)))
    with_gradient = jax.jit(jax.value_and_grad(rk.loglik))
    at = lambda shift: nested(family, (thetas[0] + shift, *thetas[1:]), size).logpdf(u).sum()

    def ours() -> list[float]:
        value, gradient = with_gradient(nested(family, thetas, size), u)
        return [float(value), float(gradient.generator.theta)]

    task = f"Log-likelihood and gradient of nested {family.__name__} on 1e4 by {u.shape[1]}"
    return against_numpy(task, ours, lambda: [at(0), (at(1e-5) - at(-1e-5)) / 2e-5], target, 1e-6)


def collective_fit(rate: float, target: float) -> Job:
    """The claims are drawn with NumPy, so that nothing is compiled before the timing."""

    @cache
    def claims() -> rk.Claims:
        return rk.Claims(*peers.numpy_policies(rate, 10**4))

    poor = lambda: rk.Collective(rk.Poisson(1), rk.Exponential(1), rk.AMH(0.1), rk.Clayton(4))
    ours = lambda: list(rk.fit(poor(), claims()).params.values())
    task = f"fit of a Collective to 10,000 policies, mean count {rate}"
    return against_numpy(task, ours, lambda: [rate, 0.01, 0.5, 0.8], target, 0.2)


TWELVE_LINES = [(i / 4, 0.3 + i / 20) for i in range(12)]


def t_shares(paths: int = 10**6) -> jax.Array:
    copula = rk.StudentT(0.25 + 0.75 * np.eye(12), 5)
    book = rk.Portfolio([rk.Lognormal(*line) for line in TWELVE_LINES], copula)
    return rk.allocate(rk.TVaR(0.99), rk.simulate(book, jax.random.key(0), paths))


def company_shares(years: int = 10**6) -> jax.Array:
    classes, treaties = {}, {}
    for i in range(peers.CLASSES):
        large = rk.Compound(rk.Poisson(5), rk.Lognormal(i / 20, 1))
        classes[i] = rk.Portfolio({"small": rk.Gamma(20 + i, 1), "large": large})
        for low, limit, most in peers.LAYERS:
            treaties[i, low] = rk.Treaty(low, limit, aggregate_limit=most, lines=[(i, "large")])
    book = rk.Portfolio(classes, rk.StudentT(peers.class_correlations(), 5), by_line=True)
    net = rk.Reinsured(book, treaties).net.grouped(0)
    return rk.allocate(rk.TVaR(0.99), rk.simulate(net, jax.random.key(0), years))


def company(peer_name: str, peer: Callable[[int], np.ndarray], target: float) -> Job:
    return Job(
        task="Net TVaR 0.99 by class, from 1e6 years of 20 reinsured classes under a t copula",
        ours=company_shares,
        peer_name=peer_name,
        peer=partial(peer, 10**6),
        target=target,
        summary=lambda shares: [shares[:10].sum(), shares[10:].sum()],
        reference=lambda: peers.numpy_company(10**6, seed=1).reshape(2, -1).sum(axis=1),
        rtol=0.01,
    )


def zero_or_spliced() -> rk.Mixture:
    claim = rk.Spliced(rk.Lognormal(0, 0.8), rk.GeneralizedPareto(0.4, 3), 5, 0.08)
    return rk.Mixture([rk.Discrete([0], [1]), claim], [0.3, 0.7])


UNDER_GUMBEL = {
    "atoms": (zero_or_spliced, 10**5),
    "mixtures": (lambda: rk.Mixture([rk.Gamma(2, 1), rk.Pareto(3, 20)], [0.8, 0.2]), 10**6),
}


def beside_lognormals(name: str, line: Callable[[], rk.Distribution], paths: int) -> Job:
    def mean(line: Callable[[], rk.Distribution]) -> jax.Array:
        book = rk.Portfolio([line() for _ in range(3)], rk.Archimedean(rk.Gumbel(1.5), 3))
        return rk.simulate(book, jax.random.key(0), paths).mean()

    task = f"{paths:,} paths of three lines with {name} under Gumbel(1.5), beside three lognormals"
    peer, reference = lambda: mean(lambda: rk.Lognormal(0, 1)), lambda: 3 * line().mean()
    return Job(task, lambda: mean(line), "jaxrisk", peer, 1 / 3, reference, 0.02, yardstick=True)


TWO_GROUPS, FIVE_GROUPS = (1.5, 3, 4), (1.5, 2, 2.5, 3, 3.5, 4)
FLAT = {"Clayton": 2, "Gumbel": 2, "Frank": 5}

JOBS = {
    "F1": replace(one_fft(1 / 8, 2**16), target=5),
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
        target=8,
        reference=lambda: rk.TVaR(0.99)(rk.aggregate(simulated_model())),
        rtol=1e-2,  # four standard errors
    ),
    "M2": Job(
        task="TVaR 0.99 and its shares from 1e6 paths of 12 lognormals under a t copula",
        ours=t_shares,
        peer_name="numpy",
        peer=lambda: peers.numpy_t_shares(TWELVE_LINES, 0.25, 5, 10**6),
        target=6,
        reference=lambda: peers.numpy_t_shares(TWELVE_LINES, 0.25, 5, 10**6, seed=1),
        rtol=0.06,
    ),
    **{f"M3-{name}": beside_lognormals(name, *job) for name, job in UNDER_GUMBEL.items()},
    "K1": company("numpy", peers.numpy_company, 3),
    "K1-PAL": company("pal", peers.pal_company, 10),
    "K2": against_numpy(
        "TVaR 0.99 from 1e6 years of 20,000 gamma claims",
        lambda: rk.TVaR(0.99)(rk.simulate(many_claims(), jax.random.key(0), 10**6)),
        lambda: rk.TVaR(0.99)(rk.aggregate(many_claims())),
        1 / 3,
        2e-3,
    ),
    "W1": against_numpy(
        "TVaR 0.99 of Poisson(3)-Gamma(2, 1) on the automatic grid",
        lambda: rk.TVaR(0.99)(rk.aggregate(small_model())),
        lambda: rk.TVaR(0.99)(rk.aggregate(small_model(), rk.Grid(2**-10, 2**17))),
        30,
        1e-4,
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
    **{
        f"C1-{name}": draws(
            f"{name}({x})",
            lambda name=name, x=x: rk.Archimedean(getattr(rk, name)(x), 10),
            (name, x),
            2,
        )
        for name, x in FLAT.items()
    },
    **{
        f"C2-{family.__name__}": draws(
            f"nested {family.__name__}", partial(nested, family, TWO_GROUPS, 5), ("Gumbel", 2), 1
        )
        for family in (rk.Gumbel, rk.Clayton)
    },
    "T1": against_numpy(
        "Exact VaR 0.995 of 32,060 events net of 3m xs 2m with one reinstatement",
        lambda: rk.VaR(0.995)(rk.aggregate(net_of_a_layer())),
        lambda: peers.numpy_net_quantile(*hurricanes()),
        1 / 3,
        1e-2,
    ),
    "E1": beside_simulation(
        "Exact TVaR 0.99 and its shares of ten lognormals under C2's Gumbel tree",
        ten_lognormals,
        1 / 8,
    ),
    "E2-Frank": beside_simulation(
        "The same of 1,000 loans under Frank(3)", partial(loans, 1000, False), 1 / 3
    ),
    "E2-Gaussian": beside_simulation(
        "The same under one factor, at a correlation of 0.2", partial(loans, 1000, True), 1 / 3
    ),
    "L1-Gumbel": likelihood(rk.Gumbel, TWO_GROUPS, 5, 5),
    "L1-Clayton": likelihood(rk.Clayton, TWO_GROUPS, 5, 5),
    "L2-Gumbel": likelihood(rk.Gumbel, FIVE_GROUPS, 10, 1),
    "L2-Clayton": likelihood(rk.Clayton, FIVE_GROUPS, 10, 1),
    "L3": collective_fit(2, 1),
    "L4": collective_fit(50, 0.05),
}
