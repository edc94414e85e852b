"""Which shape of grid is best?"""

import math

import numpy as np
import xarray as xr

from bench.analysis.convergence import ERRORS
from bench.analysis.series import SERIES, Answers, converged, from_store, like
from bench.errors import InputError, real
from bench.store.reader import complete


def budget_grids(values: xr.DataArray, nodes: float | None) -> tuple[float, np.ndarray]:
    """Return a budget (by default, the one that most shapes share) and the grids within 25% of it."""
    present = values.notnull().any(SERIES).values
    sizes = np.multiply.outer(values.M.values, values.N.values)
    if nodes is None:
        choices = np.unique(sizes[present])
        counts = [(np.abs(np.log(sizes[present] / size)) < 0.1).sum() for size in choices]
        nodes = float(choices[len(counts) - 1 - np.argmax(counts[::-1])]) if counts else math.nan
    return nodes, present & (np.abs(sizes / nodes - 1) <= 0.25)


@from_store
def best_aspect(ds: xr.Dataset, variable: str = "error_mean", nodes: float | None = None) -> xr.Dataset:
    """Find the M/N with the least error for a budget of about `nodes` = M·N.

    Errors are scaled to the budget at second order. From `low` to `high` they stay within 2% of the least.
    """
    values = converged(complete(ds), variable)
    if values.name not in ERRORS:
        raise InputError(f'the variable "{variable}" is no error; give one of {", ".join(ERRORS)}')
    nodes, chosen = budget_grids(values, None if nodes is None else real("nodes", nodes, above=0))
    rows, columns = np.nonzero(chosen)
    M, N = values.M.values[rows], values.N.values[columns]
    answers = Answers(
        values, SERIES, **dict.fromkeys(("aspect", "low", "high", "error"), np.nan), at_edge=False, message=""
    )
    for p, m, w, t in np.ndindex(*(values.sizes[name] for name in SERIES)):
        errors = values.values[p, m, rows, columns, w, t] * M * N / nodes
        x, first = np.unique(np.log(M / N)[errors > 0].round(9), return_index=True)
        y = np.log(errors[errors > 0][first])
        if len(x) < 3:
            answers.put((p, m, w, t), message=f"too few grids: {len(x)} shapes near the budget, and 3 are needed")
        elif (k := int(y.argmin())) in (0, len(x) - 1):
            message = "the least error is at the edge of the shapes tried; try more extreme ones"
            answers.put((p, m, w, t), aspect=np.exp(x[k]), error=np.exp(y[k]), at_edge=True, message=message)
        else:
            a, b, c = np.polyfit(x[k - 1 : k + 2], y[k - 1 : k + 2], 2)
            best, width = -b / (2 * a), math.sqrt(0.02 / a)
            low, high = np.exp(np.clip([best - width, best + width], x[0], x[-1]))
            answers.put((p, m, w, t), aspect=np.exp(best), low=low, high=high, error=np.exp(c - a * best**2))
    return like(answers.dataset(), ds).assign_attrs(variable=values.name, nodes=nodes)
