"""Tell whether a result depends more on M or on N, from grids that vary each while the other is fixed."""

from typing import NamedTuple

import numpy as np
import pandas as pd

_MUCH_MORE = 2
"""A result depends mainly on one direction if it is this many times as sensitive to it as to the other."""


class Effect(NamedTuple):
    """What refining one direction does, from `first` to `last` intervals."""

    first: int
    last: int
    before: np.ndarray
    after: np.ndarray
    """The result at the two ends, for each count in the other direction that has both."""

    @property
    def sensitivity(self) -> float:
        """The mean of |Δ log(result) / Δ log(intervals)|. The results must be positive."""
        return float(np.abs(np.log(self.after / self.before)).mean() / np.log(self.last / self.first))


class Effects(NamedTuple):
    of_M: Effect
    of_N: Effect

    @property
    def main_direction(self) -> str:
        """Return "M" or "N", or "" if the result depends on both about alike."""
        if self.of_M.sensitivity > _MUCH_MORE * self.of_N.sensitivity:
            return "M"
        return "N" if self.of_N.sensitivity > _MUCH_MORE * self.of_M.sensitivity else ""


def _effect_down_columns(table: pd.DataFrame) -> Effect | None:
    """Use the widest range of rows that any column spans, and every column that has both its ends."""
    columns = [column.dropna().index for _, column in table.items()]
    spans = [(present[0], present[-1]) for present in columns if len(present) > 1]
    if not spans:
        return None
    first, last = max(spans, key=lambda span: span[1] / span[0])
    before, after = table.loc[[first, last]].dropna(axis="columns").to_numpy()
    return Effect(int(first), int(last), before, after)


def effects(table: pd.DataFrame) -> Effects | None:
    """Return the effects in a table with a row for each M and a column for each N, or None unless it shows both."""
    table = table.where(table > 0).sort_index().sort_index(axis="columns")
    of_M = _effect_down_columns(table)
    of_N = _effect_down_columns(table.T)
    return Effects(of_M, of_N) if of_M and of_N else None
