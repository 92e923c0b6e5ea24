"""Capital for a small insurer and its split by line, from both engines."""

import jax

import jaxrisk as rk
from experiments.side_by_side import print_capital

BOOK = rk.Portfolio(
    {
        "motor": rk.Compound(rk.Poisson(60), rk.Lognormal(7.5, 0.8)),
        "fire": rk.Compound(rk.Poisson(8), rk.Lognormal(9, 1.1)),
        "liability": rk.Compound(rk.Poisson(3), rk.Lognormal(9.5, 1.3)),
    }
)

if __name__ == "__main__":
    print_capital(rk.aggregate(BOOK), rk.simulate(BOOK, jax.random.key(0), 10**6), level=0.99)
