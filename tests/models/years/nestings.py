"""Random models of every kind, built on one another."""

import numpy as np

import jaxrisk as rk
from tests.models.years.by_hand import random_programme, random_years


def leaf(random, has_claims):
    claim = rk.Lognormal(0.5, 0.8)
    with_claims = [
        lambda: rk.Compound(rk.Poisson(2), claim),
        lambda: rk.Compound(rk.PoissonMA1(1, 0.5, 2), claim),
        lambda: rk.Compound(rk.Poisson(1), rk.Portfolio([claim, rk.Exponential(1)]), by_line=True),
        lambda: rk.Collective(rk.Poisson(2), rk.Exponential(0.5), rk.Clayton(1)),
        lambda: rk.EventTable([1, 0.2], {"a": [1, 6], "b": [0, 3]}, [0.5, 2]),
        lambda: random_years(random, ["a", "b"])[0],
    ]
    others = [
        lambda: rk.Portfolio([claim]),
        lambda: rk.Portfolio([rk.Losses.from_sample({"a": [-2, 4], "b": [1, -3]})], by_line=True),
        lambda: rk.Discounted(rk.RenewalProcess(rk.Gamma(2, 2)), claim, 2, 0.03),
    ]
    return random.choice(with_claims + others * (not has_claims))()


def nesting(random, depth, has_claims=False):
    """With `has_claims`, a layer can cover every line."""
    if not depth:
        return leaf(random, has_claims)
    inner = lambda has_claims=has_claims: nesting(random, depth - 1, has_claims)
    match random.integers(5 if has_claims else 7):
        case 0 | 1:
            copula = random.choice(
                [None, rk.Archimedean(rk.Gumbel(2), 2), rk.StudentT(np.eye(2), 4)]
            )
            entries = [inner(), leaf(random, has_claims)]
            return rk.Portfolio(entries, copula, by_line=random.random() < 0.6)
        case 2:
            cover = covered(random, inner(True), 1)
            return random.choice([cover.net, cover.ceded])
        case 3:
            return (model := inner()).scaled({model.lines[0]: 1.5}).shifted({model.lines[-1]: -1})
        case 4:
            return inner().grouped(-1)
        case 5:
            return inner().map(lambda x: {"most": sum(x.values()) - 3, "fee": 1})
    return rk.Layer(inner(), 1, 20)


def covered(random, model, count):
    model = model if model.lines[1:] else rk.Portfolio([model, leaf(random, True)])
    return random_programme(random, model, count)[0]
