"""Which coordinates of some observations are points, and which are only known to an interval."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Pattern(NamedTuple):
    """Flags with a row for each coordinate and a column for each observation.

    Attributes:
        from_zero, to_one: whether an interval is known to reach that end.
        is_narrow: whether it is known to be under `NARROW` wide, in the logits of its ends.
        room: if given, the most intervals in one observation that similar data could have, and
            whether any could be narrow. All such data then shares one program.
        is_hasty: whether a row that is too rare for plain differences may be NaN. The program that
            would mend it takes most of the compiling.
    """

    is_interval: np.ndarray
    from_zero: np.ndarray
    to_one: np.ndarray
    is_narrow: np.ndarray
    room: tuple[int, bool] | None = None
    is_hasty: bool = False

    NARROW = 0.4

    def changed(self, change: Callable[[np.ndarray], np.ndarray]) -> "Pattern":
        """With the same change made to each of the flags."""
        names = "is_interval", "from_zero", "to_one", "is_narrow"
        return self._replace(**{name: change(getattr(self, name)) for name in names})

    def flipped(self) -> "Pattern":
        """That of 1 - u."""
        return self._replace(from_zero=self.to_one, to_one=self.from_zero)


NOWHERE = 2**30
"""The observation that padding belongs to."""
