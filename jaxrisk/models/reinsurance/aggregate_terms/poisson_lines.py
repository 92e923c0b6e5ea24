"""Independent Poisson lines are one Poisson count, whose claim falls on each line by its rate.

That leaves one claim law, which `by_hits` needs.
"""

from typing import Any

import jax
from jax import Array

from jaxrisk.distributions.counts.classical import Poisson
from jaxrisk.distributions.printable import unchecked
from jaxrisk.lattice.form import GridForm
from jaxrisk.models.compound.grid_forms import ByLineForm, OneCountForm
from jaxrisk.models.events.slots import Slot, SlotForm, contents
from jaxrisk.models.portfolio.independent import IndependentForm
from jaxrisk.models.reinsurance.aggregate_terms.cut_claim import Claim
from jaxrisk.numerics.arithmetic import ratio, times


def are_poisson(form: SlotForm) -> bool:
    if isinstance(form, IndependentForm):
        return all(map(are_poisson, form.lines.groups))
    return isinstance(form, OneCountForm) and isinstance(form.count, Poisson)


def as_one_count(form: SlotForm, by_treaty: bool) -> SlotForm:
    """For a form whose slots each hold a `Claim`. Its marks may be those of treaties."""
    if not isinstance(form, IndependentForm) or not are_poisson(form):
        return form
    rate, claim = _pooled(form, by_treaty)
    return ByLineForm(unchecked(Poisson, rate=rate), Slot(claim, len(form.lines)))


def _pooled(form: Any, by_treaty: bool) -> tuple[Array, Claim]:
    if not isinstance(form, IndependentForm):
        return form.count.rate, contents(form)[0]

    def as_one_line(line: GridForm, _: Array) -> tuple[Array, Claim]:
        rate, claim = _pooled(line, by_treaty)
        marked = claim.marked if by_treaty else jax.tree.map(lambda x: x.sum(axis=1), claim.marked)
        return rate, claim._replace(marked=marked)

    rates, claims = form.lines.collect(as_one_line)
    shares = ratio(rates, rates.sum(), 1 / len(rates))
    weighted = jax.tree.map(lambda x: times(shares, x.T).T, claims._replace(exact=None))
    whole = jax.tree.map(lambda x: x.sum(axis=0), weighted)._replace(exact=claims.exact.all())
    by_line = lambda: jax.tree.map(lambda x: x.swapaxes(0, 1), weighted.marked)
    return rates.sum(), whole if by_treaty else whole._replace(marked=by_line())
