"""Copulas straight from their definitions, in as many digits as it takes."""

import mpmath as mp

import jaxrisk as rk


def psi(generator, t):
    theta = mp.mpf(float(generator.theta))
    return {
        rk.Clayton: lambda: max(1 + mp.sign(theta) * t, 0) ** (-1 / theta),
        rk.Gumbel: lambda: mp.exp(-(t ** (1 / theta))),
        rk.Frank: lambda: -mp.log1p(mp.expm1(-theta) * mp.exp(-t)) / theta,
        rk.Joe: lambda: 1 - (-mp.expm1(-t)) ** (1 / theta),
        rk.AMH: lambda: (1 - theta) / (mp.exp(t) - theta),
    }[type(generator)]()


def psi_inv(generator, u):
    theta = mp.mpf(float(generator.theta))
    return {
        rk.Clayton: lambda: abs(u**-theta - 1),
        rk.Gumbel: lambda: (-mp.log(u)) ** theta,
        rk.Frank: lambda: -mp.log(mp.expm1(-theta * u) / mp.expm1(-theta)),
        rk.Joe: lambda: -mp.log1p(-((1 - u) ** theta)),
        rk.AMH: lambda: mp.log((1 - theta) / u + theta),
    }[type(generator)]()


def cdf(copula, u):
    if min(u) == 0:
        return mp.mpf(0)
    if isinstance(copula, rk.CompoundArchimedean):
        return _compound_cdf(copula, u)
    inner = [u[child] if isinstance(child, int) else cdf(child, u) for child in copula.children]
    return psi(copula.generator, sum(psi_inv(copula.generator, mp.mpf(x)) for x in inner))


def _compound_cdf(root, u):
    def total(node, leaves):
        """The argument of the node's generator, given what each leaf brings to it."""
        return sum(
            leaves[child] if isinstance(child, int) else term(child, leaves)
            for child in node.children
        )

    def term(node, leaves):
        inner = [psi_inv(node.generator, mp.exp(-t)) for t in leaves]
        return -mp.log(psi(node.generator, total(node, inner)))

    return psi(root.generator, total(root, [psi_inv(root.generator, mp.mpf(x)) for x in u]))


def logpdf(copula, u):
    """By a mixed central difference, whose step leaves 20 digits."""
    steps = [mp.mpf(min(x, 1 - x)) * mp.mpf(10) ** -16 for x in u]
    total = 0
    for corner in range(2 ** len(u)):
        signs = [1 if corner >> i & 1 else -1 for i in range(len(u))]
        point = [x + sign * step for x, sign, step in zip(u, signs, steps, strict=True)]
        total += mp.fprod(signs) * cdf(copula, point)
    return mp.log(total / mp.fprod(2 * step for step in steps))


def flat_logpdf(generator, u):
    """By the generator's derivative of order d, as a finite difference."""
    t = [psi_inv(generator, mp.mpf(x)) for x in u]

    def derivative(t, order):
        step = t * mp.mpf(10) ** -25
        terms = (
            (-1) ** k * mp.binomial(order, k) * psi(generator, t + k * step)
            for k in range(order + 1)
        )
        return mp.fsum(terms) / step**order

    return mp.log(derivative(sum(t), len(u)) / mp.fprod(derivative(x, 1) for x in t))
