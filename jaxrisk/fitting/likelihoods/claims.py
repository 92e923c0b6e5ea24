"""What the likelihoods of the claims of many policies share."""

from typing import Any

import numpy as np

from jaxrisk.fitting.likelihoods.base import Options, Responses
from jaxrisk.fitting.likelihoods.sample import check_counts
from jaxrisk.models.claims.claims import Claims
from jaxrisk.numerics.tracing import known

NO_CLAIMS = "the policies have no claims at all, so there is nothing to fit"


def as_claims(model: Any, data: object, options: Options) -> Claims:
    if not isinstance(data, Claims):
        raise TypeError(
            f"a {type(model).__name__} is fitted to Claims, as from Claims.from_lists or "
            f"Claims.from_tables, got {data!r:.80}"
        )
    if options.exposure is not None and data.exposure is not None:
        raise ValueError("exposure was given twice: the Claims have their own")
    if (counts := known(data.counts)) is not None:
        check_counts(model.count, counts)
    return data if options.exposure is None else Claims(data.counts, data.amounts, options.exposure)


def by_policy(weights: np.ndarray, counts: np.ndarray) -> dict[str, list[Responses]]:
    return {
        "count": [Responses("count", "policies", weights, counts)],
        "severity": [Responses("severity", "policies", weights * counts, counts)],
    }
