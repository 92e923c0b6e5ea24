"""The law of a total of losses, its capital and its split by line, on JAX.

Importing jaxrisk turns on JAX's 64-bit mode, unless JAX_ENABLE_X64 is set.
"""

import ast as _ast
import importlib as _importlib
import os
from pathlib import Path as _Path

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

# A script pays only for the modules that it uses. The stub names the home of each public name.
_HOMES = {
    alias.name: node.module or ""
    for node in _ast.parse(_Path(__file__).with_suffix(".pyi").read_bytes()).body
    if isinstance(node, _ast.ImportFrom)
    for alias in node.names
}
__all__ = sorted(_HOMES)  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxrisk' has no attribute {name!r}")
    is_module = name in ("intensity", "plot")
    home = _importlib.import_module(f"{_HOMES[name]}.{name}" if is_module else _HOMES[name])
    return globals().setdefault(name, home if is_module else getattr(home, name))


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
