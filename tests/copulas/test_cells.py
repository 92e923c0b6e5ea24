"""Points in some columns and intervals in the others, against the cdf and against SciPy."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import jaxrisk as rk
from jaxrisk.copulas.pattern import Pattern
from jaxrisk.numerics.special.logspace import LOG_IMPOSSIBLE, Interval, LogTails
from tests.helpers import close, interpreted, slope

Nested, Mixed = rk.Archimedean, rk.CompoundArchimedean
CORR = np.array([[1, 0.8, -0.2, 0.1], [0.8, 1, 0.1, 0.3], [-0.2, 0.1, 1, 0.5], [0.1, 0.3, 0.5, 1]])
SIDES = [(0.3, 0.3), (0, 0.6), (0.9, 1), (0.45, 0.452)]


def logs_of(rows):
    """A function of the copula, for rows of (bottom, top) pairs."""
    bottoms, tops = np.transpose(rows).astype(float)
    is_interval = bottoms < tops
    pattern = Pattern(is_interval, bottoms == 0, tops == 1, is_interval & (tops - bottoms < 0.01))
    box = lambda: Interval(*(LogTails.of(u, 1 - u, LOG_IMPOSSIBLE) for u in (bottoms, tops)))
    return lambda copula: copula._log_cells(
        jax.tree.map(jax.numpy.asarray, copula._cells(pattern)), box()
    )


def by_boxes(copula, rows):
    """Each point is the limit of a thin interval."""
    bottoms, tops = np.transpose(rows).astype(float)
    thin = 1e-5 * (bottoms == tops)
    box = lambda: Interval(
        *(LogTails.of(u, 1 - u, LOG_IMPOSSIBLE) for u in (bottoms - thin, tops + thin))
    )
    logs = interpreted(lambda copula: copula._log_box(box()))(copula)
    return logs - np.log(np.where(thin, 2 * thin, 1)).sum(axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "copula",
    [
        Nested(rk.Frank(-4), 2),
        rk.Survival(Nested(rk.Clayton(2), 2)),
        Nested(rk.Gumbel(1.3), [1, Nested(rk.Gumbel(3), [0, 2])]),
        Mixed(rk.AMH(0.5), [2, Mixed(rk.Joe(2), [0, 1])]),
        rk.Gaussian(CORR[:3, :3]),
        rk.StudentT(CORR[:2, :2], 1.5),
    ],
    ids=lambda copula: repr(copula)[:24],
)
def test_every_mix_of_sides(copula):
    rows = list(itertools.product(SIDES, repeat=copula.dimension))[:: 2 * copula.dimension - 3]
    close(interpreted(logs_of(rows))(copula), by_boxes(copula, rows), 0, 2e-6)


@pytest.mark.slow
def test_a_t_given_a_point_with_three_and_four_intervals():
    copula, (point, *others) = rk.StudentT(CORR, 4), [(0.8, 0.8), (0.5, 1), (0, 0.6), (0.2, 0.9)]
    x, scores = stats.t(4).ppf(0.8), stats.t(4).ppf(others).T
    shape = (CORR[1:, 1:] - np.outer(CORR[0, 1:], CORR[0, 1:])) * (4 + x * x) / 5
    chance = lambda law, ends: law.cdf(ends[1], lower_limit=ends[0], maxpts=300_000, random_state=0)
    given = chance(stats.multivariate_t(x * CORR[0, 1:], shape, 5), scores)
    whole = chance(stats.multivariate_t(None, CORR, 4), stats.t(4).ppf([(0, 0.8), *others]).T)
    found = interpreted(logs_of([[point, *others], [(0, 0.8), *others]]))(copula)
    close(np.exp(found), [given, whole], 1e-3)


@pytest.mark.slow
def test_a_pair_that_is_nearly_comonotone():
    rows, corr = [[(0, 0.6), (0, 0.3)], [(0.9, 1), (0, 0.95)], [(0.4, 0.45), (0.3, 0.9)]], 0.995
    given = lambda u, v: stats.norm(corr * stats.norm.ppf(u), (1 - corr**2) ** 0.5).cdf(
        stats.norm.ppf(v)
    )
    masses = [quad(lambda u, b=b: np.ptp(given(u, b)), *a, epsabs=1e-13)[0] for a, b in rows]
    close(np.exp(interpreted(logs_of(rows))(rk.Gaussian([[1, corr], [corr, 1]]))), masses, 1e-10)


@pytest.mark.slow
def test_a_censored_value_against_strong_dependence_keeps_its_digits():
    def chance(theta):
        def density(y):  # Gumbel's, in y = -log(v), at u = exp(-3)
            t = 3**theta + y**theta
            power = (3 * y) ** (theta - 1) * t ** (1 / theta - 2) * (t ** (1 / theta) + theta - 1)
            return np.exp(3 - t ** (1 / theta)) * power

        return np.log(quad(density, 0, -np.log(0.99), epsabs=0, epsrel=1e-12)[0])

    logs = logs_of([[(np.exp(-3), np.exp(-3)), (0.99, 1)]])
    found = interpreted(jax.value_and_grad(lambda x: logs(Nested(rk.Gumbel(x), 2))[0]))(8.0)
    close(found, [chance(8.0), slope(chance, 8.0)], 1e-7)
