"""The rows of an engine's table, as a law that others can be built from."""

from typing import final

import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.derived.base import Composite
from jaxrisk.distributions.derived.segments import Atoms, Parts, Segment
from jaxrisk.distributions.printable import Recipe
from jaxrisk.distributions.tables.rows import Rows, scaled_rows


@final
class Binned(Composite):
    """Each row keeps its atom, and the mass that is spread over its width."""

    _table: Rows

    def __repr__(self) -> str:
        return f"<losses in {self._table.values.shape[-1]:,} rows>"

    def _recipe(self) -> Recipe:
        return "binned", self._table._asdict()

    def _parts_of_law(self) -> Parts:
        return parts_of_rows(self._table)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self._table.quantile(upper)

    def _scaled(self, c: Array) -> "Binned":
        return Binned(scaled_rows(self._table, c))


def parts_of_rows(rows: Rows) -> Parts:
    spread = rows.spread(jnp.arange(len(rows.probs)))
    smooth = Rows(rows.values.at[-1].set(2 * rows.values[-2]), spread, rows.widths, jnp.zeros(1))
    return Parts(Atoms(rows.values, rows.probs - spread), (Segment.of_rows(smooth),))
