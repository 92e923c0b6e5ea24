"""Match a table of claims to a table of policies."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from jaxrisk.numerics.checks import POSITIVE, Floats, Numbers, as_floats, as_rows
from jaxrisk.numerics.labels import DataFrame, column_labels


def join_tables(
    policies: DataFrame,
    claims: DataFrame,
    on: Hashable | Sequence[Hashable],
    amount: Hashable,
    exposure: Hashable | None,
    orphans: str,
) -> tuple[np.ndarray, np.ndarray, Floats | None, np.ndarray]:
    """The counts, the amounts in the order of the policies, any exposures, and that order."""
    if orphans not in ("raise", "drop"):
        raise ValueError(f"orphans must be 'raise' or 'drop', got {orphans!r}")
    names = list(on) if isinstance(on, list | tuple) else [on]
    keys, claim_keys = _keys(policies, "policies", names), _keys(claims, "claims", names)
    shown = lambda key: ", ".join(f"{n}={k!r}" for n, k in zip(names, key, strict=True))

    rows: dict[tuple, int] = {}
    for row, key in enumerate(keys):
        if rows.setdefault(key, row) != row:
            raise ValueError(
                f"the policies table has the duplicate key {shown(key)} "
                f"at rows {rows[key]} and {row}"
            )
    owners = np.array([rows.get(key, -1) for key in claim_keys], int)
    if orphans == "raise" and (owners < 0).any():
        row = int(np.argmax(owners < 0))
        raise ValueError(
            f"the claim at row {row} has no policy with {shown(claim_keys[row])} "
            f"({(owners < 0).sum()} in all); add the policies, or pass orphans='drop'"
        )
    if orphans == "drop" and len(owners) and (owners < 0).all():
        raise ValueError(
            f"no claim matches a policy: the first has {shown(claim_keys[0])}, and the first "
            f"policy {shown(keys[0]) if keys else 'is missing'}; are the keys of one type?"
        )

    name = f"the claims' column {amount!r}"
    amounts = np.asarray(as_floats(name, _column(claims, "claims", amount)))
    if amounts.shape != owners.shape:
        raise ValueError(f"{name} has shape {amounts.shape}, but there are {len(owners)} keys")
    as_rows(name, np.where(owners < 0, 1.0, amounts), len(owners), POSITIVE)
    order = np.argsort(owners, kind="stable")[(owners < 0).sum() :]
    exposures = None
    if exposure is not None:
        column = _column(policies, "policies", exposure)
        exposures = as_rows(f"the policies' column {exposure!r}", column, len(keys), POSITIVE)
    return np.bincount(owners[order], minlength=len(keys)), amounts[order], exposures, order


def _column(table: DataFrame, role: str, name: Hashable) -> Numbers:
    if not (isinstance(table, Mapping) or hasattr(table, "columns")):
        raise TypeError(f"{role} must be a data frame or a dict of columns, got {table!r:.80}")
    names = list(column_labels(table) or [])
    if names.count(name) != 1:
        problem = "more than one" if name in names else "no"
        raise ValueError(f"the {role} table has {problem} column {name!r}; it has {names!r:.300}")
    return table[name]


def _keys(table: DataFrame, role: str, names: list[Hashable]) -> list[tuple]:
    """A tuple for each row. Python's own values keep long integers whole, and let 1 equal 1.0."""
    columns = []
    for name in names:
        column = _column(table, role, name)
        ways = (getattr(column, way, None) for way in ("to_list", "tolist", "to_pylist"))
        values = list(next(filter(None, ways), column.__iter__)())
        for row, value in enumerate(values):
            # pandas' NA compares as NA, which has no truth value.
            if value is None or str(value == value) != "True":
                raise ValueError(f"the {role} table has a missing {name!r} at row {row}")
        columns.append(values)
    if len({len(column) for column in columns}) != 1:
        raise ValueError(f"the {role} table needs one or more key columns of equal length")
    return list(zip(*columns, strict=True))
