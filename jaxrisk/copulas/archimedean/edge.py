"""The edges of a tree of frailties.

Given its parent's frailty V, a node's own has the Laplace transform exp(-V h(t)). Nested and
compound trees differ only in h. The root is the child of a parent whose frailty is 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrisk.copulas.archimedean.generator import Generator, Wait
from jaxrisk.numerics.arithmetic import expm1_over, log1p_over
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special import elementary
from jaxrisk.numerics.special.logspace import LogTails, Tails, bounded_exp
from jaxrisk.programs import Module


class Local(NamedTuple):
    """The logs of h(t), of its slope b, and of the curve a, which fix h everywhere.

    With the exponent alpha = 1 - gap and P(y) = ((1 + y)**alpha - 1) / alpha,

        h(t + x) - h(t) = (b / a) P(a x)                          for a continuous frailty,
        h(t + x) - h(t) = -log(1 - (b / a) P(a (1 - exp(-x))))    for a discrete one.
    """

    log_value: Array
    log_slope: Array
    log_curve: Array


class Edge(Module):
    """h = outer.psi_inv(inner.psi(t)), or with no `outer`, -log(inner.psi(t)) / exp(log_unit)."""

    inner: Generator
    outer: Generator | None
    log_unit: Array

    @staticmethod
    def root(generator: Generator) -> "Edge":
        return Edge(generator, None, jnp.zeros(()))

    @staticmethod
    def nested(generator: Generator, parent: Generator) -> "Edge":
        return Edge(*generator._relative_to(parent), jnp.zeros(()))

    @staticmethod
    def compound(generator: Generator, parent: Generator) -> "Edge":
        unit = parent._with_theta(parent._positive_theta)._unit()
        return Edge(generator, None, jnp.log(unit))

    @property
    def is_discrete(self) -> bool:
        return self.inner._is_discrete

    @property
    def gap(self) -> Array:
        inner, outer = self.inner, self.outer
        return inner._gap(jnp.asarray(inner._independence) if outer is None else outer.theta)

    def local(self, log_t: Array) -> Local:
        level = self.inner._level(log_t)
        slope, curve = self.inner._log_slope(log_t, level), self.inner._log_curve(log_t, level)
        if self.outer is None:
            return Local(level.log_hazard - self.log_unit, slope - self.log_unit, curve)
        value = self.outer._log_inverse(level)
        return Local(value, slope - self.outer._log_slope(value, level), curve)

    def log_inverse(self, log_value: Array) -> Array:
        """log(t), from log(h(t))."""
        if self.outer is None:
            return self.inner._log_inverse(LogTails.of_log_hazard(log_value + self.log_unit))
        return self.inner._log_inverse(self.outer._level(log_value))

    def log_frailty(self, stream: Stream, n: int, log_parent: Array | None) -> Array | None:
        scaled = None if log_parent is None else log_parent - self.log_unit
        return self.inner._log_frailty(stream, n, self.outer, scaled)

    def continued(self, log_t: Array, change: Array) -> tuple[Array, Array]:
        """log(h(t)), and the r for which h(t (1 + change)) = h(t) (1 + r).

        `change` is imaginary, or real and negative. Past a singularity of h the answer is NaN.
        """
        local = self.local(log_t)
        step = bounded_exp(log_t) * change
        reach = change * expm1_over(-step) if self.is_discrete else change
        y = bounded_exp(local.log_curve + log_t) * reach
        reach *= log1p_over(y) * expm1_over((1 - self.gap) * elementary.log1p(y))
        log_elasticity = local.log_slope + log_t - local.log_value
        if not self.is_discrete:
            return local.log_value, jnp.exp(log_elasticity) * reach
        drop = bounded_exp(local.log_slope + log_t) * reach
        relative = jnp.exp(log_elasticity) * reach * log1p_over(-drop)
        if not jnp.iscomplexobj(change):
            return local.log_value, relative
        # The frailty is 1 or more, so the logarithm winds round once for each turn of the step.
        turns = jnp.round((step + elementary.log1p(-drop)).imag / (2 * jnp.pi))
        return local.log_value, relative + 2j * jnp.pi * turns * bounded_exp(-local.log_value)


class Law(NamedTuple):
    """The law of a node's frailty, with the Laplace transform that its leaves have as generator.

    That is `top`'s psi, at the h of each of the `edges` that lead down to the node.
    """

    top: Generator
    edges: tuple[Edge, ...] = ()

    def level(self, log_t: Array) -> LogTails:
        for edge in reversed(self.edges):
            log_t = edge.local(log_t).log_value
        return self.top._level(log_t)

    def tails(self, wait: Wait) -> Tails:
        return Tails(*map(jnp.exp, self.level(wait.log))) if self.edges else self.top._tails(wait)

    def inverse_and_slope(self, level: LogTails) -> tuple[Array, Array]:
        """The logs of the t that gives `level`, and of the hazard's slope there."""
        log_t = self.top._log_inverse(level)
        log_slope = self.top._log_slope(log_t, level)
        for edge in self.edges:
            log_t = edge.log_inverse(log_t)
            log_slope += edge.local(log_t).log_slope
        return log_t, log_slope

    def log_inverse(self, level: LogTails) -> Array:
        return self.inverse_and_slope(level)[0]

    def continued(self, log_t: Array, change: Array) -> tuple[Array, Array]:
        """`Edge.continued`, for minus the log of the Laplace transform."""
        for edge in reversed(self.edges):
            log_t, change = edge.continued(log_t, change)
            if jnp.iscomplexobj(change):
                log_t = log_t + elementary.log1p(change.real)
                change = 1j * change.imag / (1 + change.real)
        return Edge.root(self.top).continued(log_t, change)

    def ties_tails(self, upper: bool) -> Array:
        generators = [self.top, *(edge.inner for edge in self.edges)]
        return (
            jnp.array([generator._tail_coefficients()[upper] for generator in generators]).max() > 0
        )
