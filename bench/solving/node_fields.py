"""The fields that a saved file or a picture shows besides u: the conductivity, and the flux density."""

from typing import TYPE_CHECKING

import numpy as np

from bench.problems.data import Datum, sample
from bench.problems.lattice import Lattice
from bench.problems.media import Tensor

if TYPE_CHECKING:
    from bench.problems.domains import Pair
    from bench.problems.system import OutlineValues


def conductivity_fields(grid: Lattice) -> dict[str, np.ndarray]:
    """Return k at the nodes under the name "k", or a tensor's entries as "k_xx", "k_yy" and "k_xy"."""
    k = grid.problem.k
    if isinstance(k, Tensor):
        return {"k_xx": _positive(grid, k.xx), "k_yy": _positive(grid, k.yy), "k_xy": _at_nodes(grid, k.xy)}
    return {"k": _positive(grid, k)}


def _at_nodes(grid: Lattice, datum: Datum) -> np.ndarray:
    values = np.broadcast_to(sample("k", datum, grid.a, grid.b, grid.in_region, strict=False), grid.shape)
    return values.copy() if grid.in_region is None else np.where(grid.in_region, values, np.nan)


def _positive(grid: Lattice, datum: Datum) -> np.ndarray:
    """A node of the region that lies right on the edge of a part where k = 0 takes the k of its best neighbour."""
    k = _at_nodes(grid, datum)
    if (k == 0).any():
        from scipy.ndimage import maximum_filter

        k = np.where(k == 0, maximum_filter(np.nan_to_num(k), 3), k)
    return k


def fields_on_outlines(values: "OutlineValues", is_tensor: bool) -> dict[str, np.ndarray]:
    """Return k and the flux density at some nodes, under the names that they have as fields."""
    k = dict(zip(("k_xx", "k_yy", "k_xy"), values.k, strict=True)) if is_tensor else {"k": values.k[0]}
    flux_x, flux_y = flux_density(k, values.gradient)
    return k | {"flux_x": flux_x, "flux_y": flux_y}


def flux_density(k: dict[str, np.ndarray], gradient: "Pair") -> "Pair":
    """Return -k∇u, which points the way that heat flows. `k` is as `conductivity_fields` gives it."""
    along_x, along_y = gradient
    if "k" in k:
        return -k["k"] * along_x, -k["k"] * along_y
    return -(k["k_xx"] * along_x + k["k_xy"] * along_y), -(k["k_xy"] * along_x + k["k_yy"] * along_y)
