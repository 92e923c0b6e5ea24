import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure

import jaxrisk as rk
from tests.helpers import close

NAME = "<b>$a_$</b>"
LOSSES = rk.Losses.from_sample(pl.DataFrame({NAME: [8, 1, 0, 1], "wind": [2.0, 5, 1, 1]}))


def test_the_table_holds_totals_and_shares():
    table = rk.report(LOSSES, [rk.TVaR(0.5), rk.Entropic(0.1)]).to_pandas()
    assert list(table) == ["total", NAME, "wind"]
    close(table.loc["TVaR(0.5)"], [8, 4.5, 3.5])
    close(table["total"]["Entropic(0.1)"], 10 * np.log(np.exp([1, 0.6, 0.1, 0.2]).mean()))
    assert np.isnan(table["wind"]["Entropic(0.1)"])


def test_names_are_escaped_in_html():
    book = rk.Portfolio({NAME: rk.Exponential(1)})
    for shown in (
        LOSSES,
        rk.report(LOSSES, rk.Mean()),
        book,
        rk.Layer(book),
        rk.fit(book, {NAME: [1, 2]}),
    ):
        assert "&lt;b&gt;" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()


def test_a_long_portfolio_prints_short():
    assert len(repr(rk.Portfolio([rk.Poisson(1)] * 1000)).splitlines()) < 10


@pytest.mark.parametrize(
    ("draw", "read", "expected"),
    [
        (lambda ax: rk.plot.density(LOSSES, ax), lambda ax: ax.lines[0].get_xydata()[0], [1, 0.25]),
        (
            lambda ax: rk.plot.exceedance(LOSSES, ax),
            lambda ax: ax.lines[0].get_ydata(),
            [0.75, 0.5, 0.25],
        ),
        (
            lambda ax: rk.plot.allocation(rk.TVaR(0.5), LOSSES, ax),
            lambda ax: [bar.get_width() for bar in ax.patches],
            [4.5, 3.5],
        ),
        (
            lambda ax: rk.plot.conditional_means(LOSSES, ax),
            lambda ax: ax.lines[1].get_ydata()[:3],
            [1, 1, 5],
        ),
        (
            lambda ax: rk.plot.copula([[0.1, 0.2, 0.3]], ax, columns=(2, 0)),
            lambda ax: ax.collections[0].get_offsets(),
            [[0.3, 0.1]],
        ),
        (
            lambda ax: rk.plot.qq(rk.Exponential(1), [5, 3], ax, truncation=2),
            lambda ax: ax.lines[1].get_xdata(),
            2 - np.log([0.75, 0.25]),
        ),
        (
            lambda ax: rk.plot.qq(rk.fit(rk.Exponential(1), [5, 3], truncation=2), [5, 3], ax),
            lambda ax: ax.lines[1].get_xdata().round(5),
            (2 - 2 * np.log([0.75, 0.25])).round(5),
        ),
        (
            lambda ax: rk.plot.qq(rk.Exponential(1), [5], ax, band=0.9),
            lambda ax: np.unique(ax.collections[0].get_paths()[0].vertices[:, 1]),
            -np.log([0.95, 0.05]),
        ),
        (
            lambda ax: rk.plot.mean_excess([1, 8, 2, 2], ax),
            lambda ax: ax.lines[0].get_xydata(),
            [[2, 6], [1, 3]],
        ),
        (
            lambda ax: rk.plot.hill([0, *np.exp([1, 2, 4])], ax),
            lambda ax: ax.lines[0].get_xydata(),
            [[1, 1 / 2], [2, 1 / 2]],
        ),
        (
            lambda ax: rk.plot.tree(
                rk.Archimedean(rk.Gumbel(1.25), [1, rk.Archimedean(rk.Gumbel(2), [0, 2])]), ax
            ),
            lambda ax: [label.xy[0] for label in ax.texts],
            [0.5, 0.2],
        ),
    ],
)
def test_plots_draw_the_right_numbers_on_the_given_axes(draw, read, expected, tmp_path):
    ax = Figure().subplots()
    assert draw(ax) is ax
    close(read(ax), expected)
    ax.figure.savefig(tmp_path / "plot.png")


def test_a_scatter_matrix_has_names_and_taus():
    axes = rk.plot.pairs({"fire": [1, 2, 3, 4], "wind": [1, 3, 2, 4]}, Figure().subplots(2, 2))
    assert [x.get_text().strip() for ax in axes.flat for x in ax.texts] == [
        "fire",
        "τ = 0.67",
        "wind",
    ]
    close(axes[1, 0].collections[0].get_offsets()[1], [0.4, 0.6])


def test_a_heavy_total_has_a_log_axis_short_amounts_and_marks():
    losses = rk.Losses.from_sample(np.random.default_rng(0).lognormal(12, 2, 10_000))
    ax = rk.plot.density(losses, measures=[rk.VaR(0.99), rk.TVaR(0.99)])
    assert ax.get_xscale() == "log"
    assert [ax.xaxis.get_major_formatter()(x) for x in (1.5e6, 2e5, 30)] == ["1.5m", "200k", "30"]
    close(
        [line.get_xdata()[0] for line in ax.lines],
        [x(losses) for x in (rk.VaR(0.99), rk.TVaR(0.99))],
    )


def test_a_legend_covers_no_curve_and_counts_the_lines_left_out():
    ax = rk.plot.conditional_means(rk.Losses.from_sample(np.arange(36.0).reshape(3, 12)))
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_window_extent().y0 >= ax.get_window_extent().y1
    assert ax.get_legend().get_title().get_text() == "The 10 largest of 12 lines"


@pytest.mark.slow
def test_standalone_figures_and_benefits():
    years, tail = {"fire": [8, 1, 0, 1], "wind": [2, 5, 1, 1]}, rk.TVaR(0.25)
    table = rk.report(rk.Losses.from_sample(years), rk.TVaR(0.75), standalone=True).to_pandas()
    close(table, [[10, 8, 2], [13, 8, 5], [3, 0, 3]])
    assert list(table.index) == ["TVaR(0.75)", "TVaR(0.75) alone", "TVaR(0.75) benefit"]
    weighted = rk.Losses.from_sample(years, weights=[0, 1, 2, 1])
    close(rk.report(weighted, rk.TVaR(0.5), standalone=True).standalone, [[1, 3]])
    lines = [rk.Poisson(2), rk.Compound(rk.Poisson(1), rk.Discrete([3], [1]))]
    found = rk.report(rk.aggregate(rk.Portfolio(lines)).scaled(2), tail, standalone=True)
    close(found.standalone[0], [2 * tail(rk.Poisson(2)), 6 * tail(rk.Poisson(1))])


@pytest.mark.slow
def test_standalone_figures_of_a_net_and_its_treaty():
    claims = rk.Compound(rk.Poisson(2), rk.Discrete([10], [1]))
    losses, tail = rk.aggregate(rk.Reinsured(claims, [rk.Treaty(4, 3)])), rk.TVaR(0.9)
    close(
        rk.report(losses, tail, standalone=True).standalone[0],
        tail(rk.Poisson(2)) * np.array([7, 3]),
    )
