import numpy as np
import pytest

import jaxrisk as rk
from tests.helpers import KEY, close
from tests.models.years.nestings import covered, nesting

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(3))
def test_any_nesting_is_simulated_under_a_copula(seed):
    random = np.random.default_rng(seed)
    lines = [nesting(random, 2), rk.Exponential(1)]
    losses = rk.simulate(rk.Portfolio(lines, rk.Archimedean(rk.Clayton(1), 2)), KEY, 50_000)
    alone = rk.simulate(lines[0], KEY, 50_000, tail=True)
    error = rk.standard_error(rk.Mean(), alone) + rk.standard_error(rk.Mean(), losses)
    close(losses.means()[0], alone.mean(), 0, 4 * error)


@pytest.mark.parametrize("seed", range(3))
def test_gross_is_net_and_ceded_on_every_path(seed):
    random = np.random.default_rng(seed)
    cover = covered(random, nesting(random, 2, has_claims=True), 2)
    views = cover.net, cover.ceded, rk.Reinsured(cover.model, [rk.Treaty(0, np.inf)]).ceded
    net, ceded, gross = (np.asarray(x.sample(KEY, 2000)).sum(axis=1) for x in views)
    close(net + ceded, gross, atol=1e-9)
