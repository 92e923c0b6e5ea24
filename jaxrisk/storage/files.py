"""`save` and `load`."""

import os
from typing import Any

from jaxrisk.losses.base import Losses
from jaxrisk.programs import require_working_jax
from jaxrisk.storage import archive
from jaxrisk.storage.recipes import decode, encode


def save(x: object, path: str | os.PathLike) -> None:
    """Write a distribution, copula, model, measure, `Fit` or `Losses`, or a list or dict of them.

    Every later version of jaxrisk can load the file. The write is atomic: whatever stops it, `path`
    holds what it did before or all of `x`.

    >>> import pathlib, tempfile
    >>> from jaxrisk import Gamma, load, save
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "claims.jaxrisk"
    >>> save(Gamma(2, 0.5), path)
    >>> load(path)
    Gamma(shape=2, rate=0.5)
    """
    file, content = archive.as_path("path", path), encode(x)
    if not isinstance(x, Losses):
        try:
            decode(content)  # a batch from `vmap`, say, would be found out only when it was needed
        except (ValueError, TypeError) as error:
            raise ValueError(f"cannot save what could not be loaded again: {error}") from error
    archive.write(file, content)


def load(path: str | os.PathLike) -> Any:
    """What `save` wrote, or the `Losses` of a checkpoint. It runs no code from the file.

    The class of any `CustomSeverity` or `CustomCount` in it must have been defined.
    """
    require_working_jax()
    file = archive.as_path("path", path)
    content = archive.read(file)
    with archive.naming(file):
        return decode(content)
