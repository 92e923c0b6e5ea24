"""The far lower tail of a positive stable law."""

import jax.numpy as jnp
import numpy as np
from jax import Array

_ANGLES = np.pi * (np.arange(128) + 0.5) / 128


def density_of_log(alpha: Array, log_v: Array) -> tuple[Array, Array]:
    """That of log(V), for the Laplace transform exp(-t**alpha); and about -log P(V < v).

    It is Zolotarev's integral, by the midpoint rule, which keeps every digit where the second is
    between 5 and 700.
    """
    power = alpha / (1 - alpha)
    near, far = jnp.log(jnp.sin(alpha * _ANGLES)), jnp.log(jnp.sin((1 - alpha) * _ANGLES))
    kernel = power * near + far - (1 + power) * np.log(np.sin(_ANGLES))
    logs = jnp.minimum(kernel - power * log_v[:, None], 7.0)
    return power * jnp.exp(logs - jnp.exp(logs)).mean(axis=1), jnp.exp(logs[:, 0])
