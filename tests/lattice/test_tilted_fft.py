import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from jaxrisk.lattice.tilted_fft import _FourStep
from tests.helpers import close


@pytest.mark.parametrize("size", [2**16, 3 * 2**15])
def test_a_long_transform_in_any_order_is_numpys(size):
    fft = _FourStep(jnp.asarray(2.0), jnp.asarray(False), size)
    masses = np.random.default_rng(0).uniform(size=size)
    transform, frequencies = jax.jit(lambda x: (fft.forward(x), fft._frequencies()))(masses)
    expected = np.fft.fft(masses * np.exp(-2 * np.arange(size) / size))
    assert len(transform) > size // 2 + 1
    close(abs(transform - expected[np.asarray(frequencies, int)]), 0, 0, 1e-11)
    close(jax.jit(fft.invert)(transform), masses, 0, 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "slides"), [(3, False), (5e4, False), (1e7, True)])
def test_a_long_grid_gives_a_poissons_masses(rate, slides):
    model = rk.Compound(rk.Poisson(rate), rk.Discrete([0, 1], [0.25, 0.75]))
    losses = rk.aggregate(model, rk.Grid(1, 2**16, slides=slides))
    k = stats.poisson(0.75 * rate).ppf([1e-6, 0.5, 0.999])
    close(losses.cdf(k), stats.poisson(0.75 * rate).cdf(k), 1e-6)
