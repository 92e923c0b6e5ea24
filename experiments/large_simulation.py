"""Twenty lines under a three-level copula: error against time, throughput and peak memory."""

import resource
import sys
import time

import jax
from matplotlib.figure import Figure

import jaxrisk as rk
from experiments.figures import parser_with_figure, print_table, save

TAIL, KEY = rk.TVaR(0.999), jax.random.key(0)


def twenty_lines() -> rk.Portfolio:
    node = lambda theta, children: rk.Archimedean(rk.Gumbel(theta), children)
    groups = [node(2 + i / 2, range(5 * i, 5 * i + 5)) for i in range(4)]
    copula = node(1.2, [node(1.5, groups[:2]), node(1.8, groups[2:])])
    return rk.Portfolio([rk.Lognormal(i / 10, 0.5 + i / 40) for i in range(20)], copula)


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def growing_run(most: int, tail: bool) -> dict[int, list[float]]:
    """At each power of ten: seconds, paths a second, peak memory, TVaR and its error."""
    model, rows, done, seconds = twenty_lines(), {}, 0, 0.0
    rk.simulate(model, KEY, 1, tail=tail)  # compiling is not timed
    losses = None
    for paths in [10**k for k in range(5, 16) if 10**k < most] + [most]:
        start = time.perf_counter()
        more = rk.simulate(model, KEY, paths - done, start=done, tail=tail)
        seconds, done = seconds + time.perf_counter() - start, paths
        losses = more if losses is None else losses.merge(more)
        error = rk.standard_error(TAIL, losses)
        rows[paths] = [seconds, paths / seconds / 1e6, peak_megabytes(), TAIL(losses), error]
    return rows


def main(command_line: list[str] | None = None) -> None:
    parser = parser_with_figure(__doc__, "large_simulation")
    parser.add_argument("--paths", type=float, default=1e8)
    arguments = parser.parse_args(command_line)
    if arguments.paths < 1e5:
        parser.error("--paths must be at least 1e5")

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for name, tail in {"plain": False, "tail mode": True}.items():
        rows = growing_run(int(arguments.paths), tail)
        header = ["seconds", "million paths/s", "peak MB", "TVaR 0.999", "stderr"]
        print_table(name, header, {f"{paths:,} paths": row for paths, row in rows.items()}, ",.2f")
        seconds, *_, errors = zip(*rows.values(), strict=True)
        axes.loglog(seconds, errors, "o-", label=name)
    axes.set(title="Twenty lines", xlabel="Seconds", ylabel="Standard error of TVaR 0.999")
    axes.legend()
    save(figure, arguments.figure)


if __name__ == "__main__":
    main()
