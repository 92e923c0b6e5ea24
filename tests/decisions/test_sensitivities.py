import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk as rk
from jaxrisk.engines.reverse_slopes import reverse_slopes
from tests.helpers import KEY, close


def test_a_mixture_s_other_weights_make_room():
    law = rk.Mixture(
        [rk.Exponential(1), rk.Exponential(0.25), rk.Exponential(0.5)], [0.5, 0.25, 0.25]
    )
    found = rk.sensitivities(rk.Mean(), law)
    close([found.derivatives["weights.0"], found.elasticities["components.1.rate"]], [-2, -0.5])
    assert found.stderr is None
    assert found.to_pandas().index[0] in ("weights.0", "components.1.rate")


@pytest.mark.slow
def test_a_company_by_simulation_lists_what_has_no_derivative():
    lines = {
        "<a>": rk.Compound(rk.Poisson(2), rk.Exponential(1)),
        "b": rk.Compound(rk.Poisson(1), rk.Discrete([3], [1])),
    }
    treaties = {
        "xl": rk.Treaty(1, np.inf, share=0.5, lines=["<a>"], premium=0.4),
        "franchise": rk.Treaty(0, 1, franchise=2, lines=["b"], premium=1),
    }
    cost = rk.Reinsured(rk.Portfolio(lines, by_line=True), treaties).net_cost.shifted({"b": -1})
    found = rk.sensitivities(rk.Mean(), cost, key=KEY, paths=200_000)
    truths = {
        "<a>.count.rate": 1 - 0.5 / np.e,
        "xl.attachment": 1 / np.e,
        "xl.share": -2 / np.e,
        "xl.premium": 1,
        "b.count.rate": 2,
        "franchise.limit": -1,
    }
    for name, truth in truths.items():
        assert abs(found.derivatives[name] - truth) <= 4 * found.stderr[name] + 1e-9 < 0.2
    assert "franchise" in found.refused["franchise.franchise"]
    assert "<a>" not in found._repr_html_()
    assert len(rk.plot.sensitivities(found, most=4).get_yticklabels()) == 4


def tied_tower(rate, scale, attachment, rho):
    line = lambda rate: rk.Compound(rk.Poisson(rate), rk.Exponential(1 / scale))
    book = rk.Portfolio({"a": line(rate), "b": line(2)}, rk.Gaussian.from_loadings([rho, 0.6]))
    cover = rk.Reinsured(book, {"low": rk.Treaty(attachment, 1, aggregate_limit=1.5)})
    return cover.then({"high": rk.Treaty(1, 3)}).net


@pytest.mark.slow
def test_reverse_mode_gives_the_slopes_of_forward_mode():
    tail, build, x = rk.TVaR(0.95), lambda x: tied_tower(*x), jnp.array([3.0, 1.2, 0.5, 0.7])
    (reverse,) = reverse_slopes(tail, build, x, [rk.simulate(build(x), KEY, 20_000).run])
    close(reverse, jax.grad(lambda x: tail(rk.simulate(build(x), KEY, 20_000)))(x), 1e-8)


@pytest.mark.slow
def test_few_paths_do_not_bias_a_far_measure():
    found = rk.sensitivities(rk.TVaR(0.999), rk.Exponential(1), key=KEY, paths=1000)
    close(found.value, 1 + np.log(1000), 0.03)


@pytest.mark.slow
def test_a_simulated_var_on_an_atom_does_not_move_with_a_rate():
    found = rk.sensitivities(rk.VaR(0.99), rk.Poisson(30), key=KEY, paths=10**5)
    close([found.value, found.derivatives["rate"]], [43, 0], 0, 1e-12)


@pytest.mark.slow
def test_a_tabled_line_under_a_copula_has_its_slopes():
    lines = {"a": rk.Compound(rk.Poisson(3), rk.Exponential(1)), "b": rk.Exponential(0.4)}
    book = rk.Portfolio(lines, rk.Archimedean(rk.Gumbel(1.5), 2))
    found = rk.sensitivities(rk.TVaR(0.99), book, key=KEY, paths=200_000)
    assert not found.refused
    close(found.elasticities["a.severity.rate"] + found.elasticities["b.rate"], -1, 0.01)


@pytest.mark.slow
def test_a_layers_terms_and_the_rates_of_events_are_listed():
    layer = rk.sensitivities(rk.Mean(), rk.Layer(rk.Exponential(1), 1, 2)).derivatives
    close([layer["attachment"], layer["limit"]], [np.exp(-3) - np.exp(-1), np.exp(-3)])
    events = rk.sensitivities(rk.Mean(), rk.EventTable([1, 0.1], [3, 20]))
    close([events.derivatives["rates.0"], events.derivatives["rates.1"]], [3, 20])
    with pytest.raises(TypeError, match="the model itself"):
        rk.sensitivities(rk.Mean(), rk.Losses.from_sample([1, 2]))


@pytest.mark.slow
def test_many_batches_have_the_value_of_one_run_and_an_error_that_fits():
    law, paths = rk.Exponential(2), 400_000
    found = rk.sensitivities(rk.TVaR(0.999), law, key=KEY, paths=paths)
    close(found.value, rk.TVaR(0.999)(rk.simulate(law, KEY, paths)))
    close(found.elasticities["rate"], -1, 0.01)
    close(found.stderr["rate"], np.sqrt(2 / (paths * 0.001)) / 4, 0.6)


@pytest.mark.slow
def test_a_measure_that_has_no_simulated_gradient_refuses_every_parameter():
    found = rk.sensitivities(lambda x: x.sf(1.0), rk.Exponential(1), key=KEY, paths=10**5)
    close(found.value, np.exp(-1), 0.02)
    assert list(found.refused) == ["rate"]
