"""Tell whether a result depends more on M or on N, from grids that vary each while the other is fixed."""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd

_MUCH_MORE = 2
"""A result depends mainly on one direction if it is this many times as sensitive to it as to the other."""


class Effect(NamedTuple):
    """What refining one direction does, from `first` to `last` intervals."""

    first: int
    last: int
    others: np.ndarray
    """The counts in the other direction that have both ends."""
    before: np.ndarray
    after: np.ndarray
    """The result at the two ends, for each of those."""

    @property
    def sensitivity(self) -> float:
        """The mean of |Δ log(result) / Δ log(intervals)|. The results must be positive."""
        return float(np.abs(np.log(self.after / self.before)).mean() / np.log(self.last / self.first))


class Effects(NamedTuple):
    of_M: Effect
    of_N: Effect
    is_whole: bool
    """Whether they span the whole table. If not, they may not hold in the rest of it."""

    @property
    def main_direction(self) -> str:
        """Return "M" or "N", or "" if the result depends on both about alike."""
        if self.of_M.sensitivity > _MUCH_MORE * self.of_N.sensitivity:
            return "M"
        return "N" if self.of_N.sensitivity > _MUCH_MORE * self.of_M.sensitivity else ""


def _effect_down_columns(table: pd.DataFrame) -> Effect:
    """Compare the first row with the last, in every column that has both."""
    ends = table.iloc[[0, -1]].dropna(axis="columns")
    before, after = ends.to_numpy()
    return Effect(int(table.index[0]), int(table.index[-1]), ends.columns.to_numpy(), before, after)


def _largest_block(table: pd.DataFrame) -> pd.DataFrame | None:
    """Return the block with the widest ranges whose four corners have values, or failing that, three of them.

    Both directions must be judged on the same block. Otherwise gaps in the table could decide which seems to matter.
    """
    is_known = table.notna().to_numpy()
    log_M, log_N = np.log(table.index.to_numpy(float)), np.log(table.columns.to_numpy(float))
    blocks = []
    for top, bottom in combinations(range(len(log_M)), 2):
        in_both = np.flatnonzero(is_known[top] & is_known[bottom])
        in_either = np.flatnonzero(is_known[top] | is_known[bottom])
        for left, right in product([*in_both[:1], *in_either[:1]], [*in_both[-1:], *in_either[-1:]]):
            corner_count = is_known[np.ix_([top, bottom], [left, right])].sum()
            area = (log_M[bottom] - log_M[top]) * (log_N[right] - log_N[left])
            if left < right and corner_count >= 3:
                blocks.append((corner_count, area, top, bottom, left, right))
    if not blocks:
        return None
    *_, top, bottom, left, right = max(blocks)
    return table.iloc[top : bottom + 1, left : right + 1]


def effects(table: pd.DataFrame) -> Effects | None:
    """Return the effects in a table with a row for each M and a column for each N, or None unless it shows both."""
    table = table.where(table > 0).dropna(how="all").dropna(how="all", axis="columns")
    table = table.sort_index().sort_index(axis="columns")
    block = _largest_block(table)
    if block is None:
        return None
    is_whole = block.shape == table.shape and block.iloc[[0, -1], [0, -1]].notna().to_numpy().all()
    return Effects(_effect_down_columns(block), _effect_down_columns(block.T), bool(is_whole))
