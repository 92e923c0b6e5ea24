"""A model under a programme of treaties: gross, net and ceded."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from itertools import accumulate
from typing import Any, cast, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.capability import NeedsSimulation, restated
from jaxrisk.distributions.loss import MAX_DRAWS, Loss, as_loss
from jaxrisk.distributions.printable import Recipe, with_fields
from jaxrisk.models.base import Model, OneLine, as_exact_model, regrouped
from jaxrisk.models.derived.regrouped import constants
from jaxrisk.models.lines import Grouping, Names, as_path, numbered_lines
from jaxrisk.models.mixture.model import ModelMixture
from jaxrisk.models.reinsurance.ceding import View, checked_terms, plan_under, tail_indices_under
from jaxrisk.models.reinsurance.pieces import by_treaty, exact_side, untied
from jaxrisk.models.reinsurance.treaty import Placement, Treaty
from jaxrisk.models.years.listing import listed, year_chances
from jaxrisk.models.years.plans import Ask, Plan, Planned
from jaxrisk.numerics.arithmetic import times
from jaxrisk.numerics.checks import as_whole
from jaxrisk.numerics.tracing import known
from jaxrisk.programs import stage

Treaties = Mapping[Any, Treaty] | Sequence[Treaty] | Treaty


class Cover(Planned):
    """A view of a model under placements. Each applies to what the earlier ones leave."""

    model: Any
    _placements: tuple[Placement, ...]
    _view: View = eqx.field(static=True)

    @property
    def _treaty_names(self) -> Names:
        return tuple(name for placement in self._placements for name in placement.names)

    @property
    def lines(self) -> Names:
        net, treaties = self._gross.lines, self._treaty_names
        pricing = numbered_lines(2 * len(treaties))
        views = {
            "whole": ("net", *treaties),
            "net": net,
            "ceded": treaties,
            "net_cost": net + treaties,
        }
        return views.get(self._view, pricing)

    @property
    def _gross(self) -> Model:
        return self.model if isinstance(self.model, Model) else OneLine(self.model)

    def _as(self, view: View) -> "_Side":
        return _Side(self.model, self._placements, view)

    def _by_name(self) -> list[dict[Hashable, Treaty]]:
        return [dict(zip(x.names, x.treaties, strict=True)) for x in self._placements]

    def __repr__(self) -> str:
        first, *later = self._by_name()
        text = f"Reinsured({self.model!r}, {first!r})" + "".join(f".then({x!r})" for x in later)
        return text if self._view == "whole" else f"{text}.{self._view}"

    def _recipe(self) -> Recipe:
        first, *later = self._by_name()
        if not later and self._view == "whole":
            return "Reinsured", {"model": self.model, "treaties": first}
        return self._view, {
            "model": self.model,
            "treaties": first,
            **({"later": later} if later else {}),
        }

    def _plan(self, ask: Ask) -> Plan:
        return plan_under(self._gross, self._placements, self._view, ask)

    def _source(self) -> Model:
        return self._gross._source()

    def _part(self, lines: tuple[int, ...]) -> Loss | None:
        if self._view == "whole" and lines == (0,):
            return self._as("net")
        with suppress(NeedsSimulation):
            return cast(Model, restated(self))._part(lines)
        return super()._part(lines)

    def _tail_indices(self) -> Array:
        return tail_indices_under(self._gross, self._placements, self._view)

    def _tail_index(self) -> Array:
        return self._tail_indices().min()

    def _draws_per_path(self) -> Array:
        return self.model._draws_per_path() * 2 + len(self._treaty_names)

    @property
    def _needs_restating(self) -> bool:
        return True

    def _restated(self, for_means: bool) -> Model:
        if years := listed(self):
            return years
        if isinstance(self.model, ModelMixture):
            return self.model.each(lambda x: restated(with_fields(self, model=x), for_means))
        if self._view == "net_cost":
            return self._with_premiums(cast(Model, restated(self._as("net"), for_means)))
        *earlier, last = self._placements
        if (
            for_means
            and self._view == "net"
            and all(x._is_quota and not x._varies for x in last.treaties)
        ):
            before = _Side(self.model, tuple(earlier), "net") if earlier else self._gross
            return constants(self.lines, _after_quotas(before.means(), last))
        if self._view == "net" or (len(self._placements) == 1 and not for_means):
            return exact_side(self._before_each(for_means)[-1], self._placements[-1], self._view)
        if not for_means:
            raise NeedsSimulation(
                "treaties in turn have an exact net only; use simulate(model, key, paths)"
            )
        paid = self._by_treaty(False)
        return constants(
            self.lines, paid if self._view == "ceded" else _with_net(self._as("net").mean(), paid)
        )

    def _before_each(self, for_means: bool) -> list[Model]:
        """The exact model that each placement applies to."""
        gross = untied(self._gross, self._placements) if for_means else self._gross
        net = lambda model, placement: exact_side(model, placement, "net")
        return list(accumulate(self._placements[:-1], net, initial=as_exact_model(gross)))

    def _by_treaty(self, for_premiums: bool) -> Array:
        pairs = zip(self._before_each(True), self._placements, strict=True)
        return _joined([by_treaty(model, placement, for_premiums) for model, placement in pairs])

    def _with_premiums(self, net: Model) -> Model:
        treaties = [x for placement in self._placements for x in placement.treaties]
        if any(
            x.reinstatements is not None and not np.all(known(x.reinstatements) == 0)
            for x in treaties
        ):
            raise NeedsSimulation(
                "paid reinstatements have no exact law; use simulate(model, key, paths)"
            )
        premiums = _after_zeros(len(net.lines), [x.premium for x in treaties])
        return regrouped(net, Grouping(tuple(range(len(net.lines))), self.lines), premiums)


@stage
def _after_quotas(means: Array, placement: Placement) -> Array:
    return times(
        1 - checked_terms(placement, len(means)).shares @ placement.matrix(len(means)), means
    )


_joined = stage(lambda parts: jnp.concatenate(parts))
_with_net = stage(lambda net, paid: jnp.append(net, paid))
_after_zeros = stage(lambda count, premiums: jnp.append(jnp.zeros(count), jnp.stack(premiums)))
_pure_premiums = stage(lambda rows: jnp.divide(*jnp.atleast_2d(rows).mean(axis=0).reshape(2, -1)))


@final
class _Side(Cover): ...


@final
class Reinsured(Cover):
    """A model whose lines are the net and what each treaty pays, so that its total is the gross.

    Each treaty applies to the gross claims of its lines, and its aggregate terms to those lines and
    all periods together. A line has a part of each claim's recovery in proportion to its part of
    that claim, and a part of the period's in proportion to its part of the sum in the layer. One
    key gives the same years to this model, to its `net` and `ceded`, and to any other programme's.

    Args:
        model: any model. A layer on each claim needs lines that have single claims.
        treaties: a dict from names to treaties, or a list, named "treaty 0", "treaty 1", ...

    >>> from jaxrisk import Compound, Discrete, Poisson, Reinsured, Treaty
    >>> claims = Compound(Poisson(1), Discrete([10], [1]))
    >>> cover = Reinsured(claims, {"xl": Treaty(4, 6, reinstatements=[])})
    >>> print(cover.lines, cover.means().round(4))  # it pays 6 (1 - exp(-1))
    ('net', 'xl') [6.2073 3.7927]
    """

    def __init__(self, model: Loss, treaties: Treaties) -> None:
        self.model, self._placements, self._view = as_loss("Reinsured's model", model), (), "whole"
        self._placements = self.then(treaties)._placements

    @property
    def treaties(self) -> dict[Hashable, Treaty]:
        """The treaties by name."""
        return {name: treaty for placement in self._by_name() for name, treaty in placement.items()}

    @property
    def net(self) -> Model:
        """What is left after the treaties have paid, with the lines of `model`."""
        return self._as("net")

    @property
    def ceded(self) -> Model:
        """What the treaties pay, with a line for each."""
        return self._as("ceded")

    @property
    def net_cost(self) -> Model:
        """The net's lines, and a line for each treaty with its first and reinstatement premiums."""
        for name, treaty in self.treaties.items():
            if treaty.premium is None:
                raise ValueError(f"net_cost needs every treaty's premium, and {name!r} has none")
            if name in (x for line in self._gross.lines for x in (line, as_path(line)[0])):
                raise ValueError(
                    f"net_cost would have two lines named {name!r}; rename that treaty"
                )
        return self._as("net_cost")

    def then(self, treaties: Treaties) -> "Reinsured":
        """With further treaties, on what these leave of each claim and of each line.

        >>> from jaxrisk import Compound, Discrete, Poisson, Reinsured, Treaty
        >>> cover = Reinsured(Compound(Poisson(1), Discrete([10], [1])), {"xl": Treaty(4, 6)})
        >>> print(cover.then({"quota": Treaty(0, float("inf"), share=0.25)}).means())
        [3. 6. 1.]
        """
        placement = Placement.of(_as_named(treaties, self._treaty_names), self._gross.lines)
        cover = with_fields(self, _placements=(*self._placements, placement))
        cover._plan(Ask())  # it raises if a layer finds no claims
        return cover

    def premiums(self, key: Array | None = None, paths: int = 10**6) -> Array:
        """Each treaty's first pure premium: exact, or with a `key` from simulated paths.

        With its reinstatement premiums, it pays for the mean loss. If reinstatement k restores
        the cover R_k at the rate c_k, it is E[paid] / (1 + the sum of c_k E[R_k] / limit).
        """
        if key is not None:
            return _pure_premiums(
                self._as("pricing").sample(key, as_whole("paths", paths, 1, MAX_DRAWS))
            )
        if year_chances(self) is not None:
            return _pure_premiums(self._as("pricing").means())
        try:
            return self._by_treaty(True)
        except NeedsSimulation as error:
            raise NeedsSimulation(
                "these treaties have no exact premiums; use premiums(key, paths)"
            ) from error


def view_of(view: View, model: Loss, treaties: Treaties, later: Sequence[Treaties] = ()) -> Model:
    cover = reduce(Reinsured.then, later, Reinsured(model, treaties))
    return cover if view == "whole" else getattr(cover, view)


def _as_named(treaties: Treaties, earlier: Names) -> Mapping[Hashable, Treaty]:
    treaties = [treaties] if isinstance(treaties, Treaty) else treaties
    if isinstance(treaties, list | tuple):
        names = numbered_lines(len(earlier) + len(treaties), "treaty")[len(earlier) :]
        treaties = dict(zip(names, treaties, strict=True))
    if not isinstance(treaties, Mapping):
        raise TypeError(f"Reinsured's treaties must be a dict or a list, got {treaties!r:.80}")
    if not treaties:
        raise ValueError("Reinsured's treaties are empty; it needs at least one")
    if "net" in treaties:
        raise ValueError("a treaty cannot be named 'net', which is the name of the first line")
    for name, treaty in treaties.items():
        if not isinstance(treaty, Treaty):
            raise TypeError(f"{name!r} must be a Treaty(attachment, limit), got {treaty!r:.80}")
        if name in earlier:
            raise ValueError(f"there is already a treaty named {name!r}")
    return treaties
