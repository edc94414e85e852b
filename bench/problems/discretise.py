"""Turn a problem into a stencil: vertex-centred, conservative, and second order.

Each node balances the fluxes through its cell's faces. On a Neumann side that equals central
differences with a ghost node; next to a wall it is the Shortley-Weller stencil. Arrays keep length one
along any direction in which they do not vary, and the shape that is left picks the kernels' fast path.
"""

from typing import Any

import numpy as np

from bench.errors import InputError
from bench.problems.boundary import Dirichlet, Neumann, Oblique, Robin
from bench.problems.data import Datum, require, sample, straddle
from bench.problems.domains import Mapped, Polar
from bench.problems.grid import Grid
from bench.problems.problem import PointSources
from kernels.stencil import OFFSETS, Stencil


def _compact(array: Any) -> np.ndarray:
    """Shorten each direction along which an array is constant to length one."""
    array = np.atleast_2d(array)
    array = array[:, :1] if (array == array[:, :1]).all() else array
    return array[:1] if (array == array[:1]).all() else array


def _along(direction: int, values: np.ndarray) -> np.ndarray:
    return _compact(np.expand_dims(values, 1 - direction))


def _has_jumps(k: np.ndarray) -> bool:
    """Say whether adjacent values differ severalfold. Zeros are outside the region."""
    pairs = ((k[1:], k[:-1]), (k[:, 1:], k[:, :-1]))
    return any(((a > 0) & (b > 4 * a)).any() for pair in pairs for a, b in (pair, pair[::-1]))


def _edge(direction: int, end: int) -> tuple[slice, slice]:
    line = slice(-1, None) if end else slice(0, 1)
    return (slice(None), line) if direction else (line, slice(None))


class Assembly:
    """The equations of one grid, on the `box` of nodes that its Dirichlet sides leave.

    `fixed` is (rows, columns, values) of the nodes whose value is given. `volume` weighs each equation.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid, self.problem, self.domain, self.axes = grid, grid.problem, grid.domain, grid.axes
        held = [[isinstance(grid.side(d, end)[1], Dirichlet) for end in (0, 1)] for d in (0, 1)]
        self._polar_axis = isinstance(self.domain, Polar) and self.domain.has_axis
        self._hub = self._polar_axis and not any(held[1])
        held[0][0] |= self._polar_axis and not self._hub
        self.box = tuple(slice(int(low), count - high) for (low, high), count in zip(held, grid.shape, strict=True))
        self._points = (grid.a[self.box[0]], grid.b[:, self.box[1]])
        self.shape = (self._points[0].size, self._points[1].size)
        self._shares = [_along(d, self.axes[d].shares()[self.box[d]]) for d in (0, 1)]
        self.active = None if grid.cut is None else grid.cut.interior[self.box]
        if self.active is not None and not self.active.any():
            size = " × ".join(str(axis.intervals) for axis in self.axes)
            raise InputError(f"the region has no node in it on the {size} grid; refine the grid or enlarge the region")
        self._arms = None if grid.cut is None else np.where(self.active, grid.cut.arms[:, *self.box], 1.0)  # type: ignore[arg-type]
        self.fixed = self._fixed_nodes()
        self.symmetric = self._arms is None or bool((self._arms == 1).all())
        self.oblique = self._jumps = False

        self.volume = _compact(self.domain.volume(self.axes, *self._points)) * self._shares[0] * self._shares[1]
        self._rhs = self._source()
        self._loss = _compact(sample("c", self.problem.c, *self._points, self.active)) * self.volume
        self._links = [*self._faces(0), *self._faces(1)]
        if isinstance(self.domain, Mapped):
            self._links += self._corners(self.domain)
        if self._arms is not None:
            self._shorten_arms(self._arms)
        for direction in (0, 1):
            for end in (0, 1):
                self._flux(direction, end)
        self.stencil = self._stencil()

    def _sample_k(self, a: Any, b: Any, where: np.ndarray | None = None) -> np.ndarray:
        k = sample("k", self.problem.k, a, b, where)
        require("k", k > 0 if where is None else (k > 0) | ~where, k, a, b, "make it positive")
        return k

    def _periodic(self, datum: Datum) -> Datum:
        """Extend a function past a periodic seam."""
        if not callable(datum) or not any(axis.periodic for axis in self.axes):
            return datum
        return lambda a, b: datum(self.axes[0].wrap(a), self.axes[1].wrap(b))

    def _over_face(self, what: str, datum: Datum, direction: int, points: Any, centre: np.ndarray) -> np.ndarray:
        """Average a datum's jumps over the faces across `direction` that are centred on `points`."""
        start, end = list(points), list(points)
        start[1 - direction], end[1 - direction] = self.axes[1 - direction].around(points[1 - direction])
        return straddle(what, self._periodic(datum), (start[0], start[1]), (end[0], end[1]), centre)

    def _conductivity(self, direction: int, points: Any, length: Any, where: np.ndarray | None = None) -> np.ndarray:
        """Return k for the links centred on `points`: layers add in series along a link, in parallel across."""
        k = self._sample_k(points[0], points[1], where)
        if not callable(self.problem.k):
            return k
        start, end = list(points), list(points)
        start[direction], end[direction] = points[direction] - length / 2, points[direction] + length / 2
        series = straddle("k", self.problem.k, (start[0], start[1]), (end[0], end[1]), k, harmonic=True)
        if where is not None:  # what k does beyond a wall must not count, so leave such faces alone
            where = where & np.roll(where, 1, 1 - direction) & np.roll(where, -1, 1 - direction)
        elif self.grid.cut is not None:
            return series
        parallel = self._over_face("k", self.problem.k, direction, points, k)
        parallel = parallel if where is None else np.where(where, parallel, k)
        both = np.where(series == k, parallel, np.sqrt(np.abs(series * parallel)))
        return np.where((parallel == k) | (parallel <= 0), series, both)

    def _faces(self, d: int) -> list[np.ndarray]:
        """Return each node's conductance to its lower and upper neighbours in direction d."""
        axis, points = self.axes[d], list(self._points)
        points[d] = np.expand_dims(axis.low + axis.step * (np.arange(axis.intervals) + 0.5), 1 - d)
        used = None
        if self.grid.cut is not None and callable(self.problem.k):
            cut, lower, upper = self.grid.cut, list(self.box), list(self.box)
            lower[d], upper[d] = slice(0, -1), slice(1, None)
            used = (cut.interior[*lower] | cut.interior[*upper]) & (cut.arms[2 * d + 1][*lower] == 1)
        k = self._conductivity(d, points, axis.step, used)
        self._jumps |= _has_jumps(k)
        faces = _compact(k * self.domain.conductance(self.axes, d, *points)) * self._shares[1 - d] / axis.step**2
        nodes, links = np.arange(axis.count)[self.box[d]], []
        for face in (nodes - 1, nodes):
            exists = _along(d, axis.periodic | ((face >= 0) & (face < axis.intervals)))
            links.append((faces if faces.shape[d] == 1 else faces.take(face % axis.intervals, d)) * exists)
        return links

    def _corners(self, domain: Mapped) -> list[np.ndarray]:
        """Return the mixed derivative, as conductances along the two diagonals of each cell."""
        i, j = np.indices([axis.intervals for axis in self.axes], sparse=True)
        centres = self.grid.place(i + 0.5, j + 0.5)
        skew = self._sample_k(*centres) * domain.skew(self.axes, *centres) / (2 * self.axes[0].step * self.axes[1].step)
        for d, axis in enumerate(self.axes):
            pads = [(1 - d, 1 - d), (d, d)]
            skew = np.pad(skew, pads, "wrap") if axis.periodic else np.pad(skew, pads)
        return [di * dj * skew[int(di > 0) :, int(dj > 0) :][self.box] for di, dj in OFFSETS[4:]]

    def _shorten_arms(self, arms: np.ndarray) -> None:
        """Apply Shortley-Weller, and move the links that end on the wall into the rhs."""
        self._loss = np.broadcast_to(self._loss, self.shape).copy()
        self._widths = []
        for d, axis in enumerate(self.axes):
            closed = [not axis.periodic and not isinstance(self.grid.side(d, end)[1], Dirichlet) for end in (0, 1)]
            width = (arms[2 * d] + arms[2 * d + 1]) / 2
            for end in (0, 1):
                if closed[end]:
                    width[_edge(d, end)] = arms[2 * d + 1 - end][_edge(d, end)]
            self._widths.append(width)
            for k, sign in ((2 * d, -1), (2 * d + 1, 1)):
                short = np.nonzero(arms[k] < 1)
                arm = arms[k][short]
                wall = np.array(short) + [[float(part.start)] for part in self.box]
                middle = wall.copy()
                wall[d] = (wall[d] + sign * arm) % axis.intervals
                middle[d] = wall[d] - sign * arm / 2
                share = np.broadcast_to(self._shares[1 - d], self.shape)[short]
                k_arm = self._conductivity(d, self.grid.place(*middle), arm * axis.step)
                link = k_arm * share / (arm * width[short] * axis.step**2)
                self._loss[short] += link
                self._rhs[short] += link * self.grid.on_wall(*wall)
                self._links[k] = self._links[k] * (arms[k] == 1) / width

    def _source(self) -> np.ndarray:
        source, rhs = self.problem.source, np.zeros(self.shape)
        if not isinstance(source, PointSources):
            return np.subtract(rhs, sample("source", source, *self._points, self.active) * self.volume, out=rhs)
        # A strength is per unit of `measure`, which for a body of revolution includes the 2π.
        turn = 2 * np.pi if self.domain.coordinates == ("r", "z") else 1.0
        for *point, strength in source.points:
            at = [(axis.wrap(p) - axis.low) / axis.step for axis, p in zip(self.axes, point, strict=True)]
            for corner in ((0, 0), (0, 1), (1, 0), (1, 1)):
                node = np.floor(at).astype(int) + corner
                weight = np.prod(1 - np.abs(node - at))
                node = np.where([axis.periodic for axis in self.axes], node % self.grid.shape, node)
                node -= [part.start for part in self.box]
                if (node >= 0).all() and (node < self.shape).all():
                    rhs[tuple(node)] -= strength * weight / (turn * self.axes[0].step * self.axes[1].step)
        return rhs

    def _flux(self, d: int, end: int) -> None:
        """Add a Neumann, Robin or oblique side."""
        name, condition = self.grid.side(d, end)
        if not isinstance(condition, Neumann | Robin | Oblique):
            return
        edge = _edge(d, end)
        points = list(self._points)
        points[d] = points[d][edge]
        active = None if self.active is None else self.active[edge]

        def datum(letter: str) -> np.ndarray:
            what, given = f"{letter} on {name}", getattr(condition, letter)
            return self._over_face(what, given, d, points, sample(what, given, points[0], points[1], active))

        def spread(values: np.ndarray) -> np.ndarray:
            return _along(d, np.arange(self.shape[d]) == end * (self.shape[d] - 1)) * _compact(values)

        k = self._over_face("k", self.problem.k, d, points, self._sample_k(points[0], points[1], active))
        area = k * self.domain.side_area(self.axes, d, *points) * self._shares[1 - d] / self.axes[d].step
        if active is not None:
            area = area * active / self._widths[d][edge]
        if isinstance(condition, Robin):
            b = datum("b") if active is None else np.where(active, datum("b"), 1.0)
            require(f"b on {name}", b != 0, b, points[0], points[1], "keep it non-zero, or use Dirichlet")
            area = area / b
            self._loss = self._loss + spread(area * datum("a"))
        self._rhs[edge] += area * datum("g")
        if isinstance(condition, Oblique):
            if active is not None or (d and self._polar_axis):
                raise InputError(f'the oblique side "{name}" meets a wall or the axis; use Neumann or Robin there')
            e = 1 - d
            drift = (
                area * datum("t") / (2 * self.axes[e].step * self._shares[e] * self.domain.arc(self.axes, d, *points))
            )
            self.oblique |= bool(drift.any())
            self.symmetric &= not self.oblique
            for k_along, sign in ((2 * e, 1), (2 * e + 1, -1)):
                self._links[k_along] = self._links[k_along] + sign * spread(drift) * (self._links[k_along] != 0)

    def _fixed_nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        grid, indices, values = self.grid, [np.zeros(0, int)], [np.zeros(0)]
        for d, end in ((0, 0), (0, 1), (1, 0), (1, 1)):
            name, condition = grid.side(d, end)
            if isinstance(condition, Dirichlet):
                line, along = np.full(grid.shape[1 - d], end * (grid.shape[d] - 1)), np.arange(grid.shape[1 - d])
                i, j = (along, line) if d else (line, along)
                if grid.cut is not None:
                    i, j = i[grid.cut.interior[i, j]], j[grid.cut.interior[i, j]]
                indices.append(i * grid.shape[1] + j)
                values.append(np.broadcast_to(sample(f"g on {name}", condition.g, grid.a[i, 0], grid.b[0, j]), i.shape))
        if grid.cut is not None:
            i, j = np.nonzero(grid.once(grid.cut.on_wall))
            indices.append(i * grid.shape[1] + j)
            values.append(grid.on_wall(i, j))
        index, value = np.concatenate(indices), np.concatenate(values)
        if self._polar_axis and not self._hub:  # the axis is one point, which a Dirichlet side holds
            axis, count = index < grid.shape[1], grid.shape[1]
            index, value = (
                np.r_[np.arange(count), index[~axis]],
                np.r_[np.full(count, value[axis].mean()), value[~axis]],
            )
        nodes, which = np.unique(index, return_inverse=True)  # a corner takes the mean of its two sides
        return *np.divmod(nodes, grid.shape[1]), np.bincount(which, value) / np.bincount(which)

    def _stencil(self) -> Stencil:
        """Divide by the diagonal, and move the fixed nodes' values into the rhs."""
        links, rhs = self._links, self._rhs
        del self._links, self._rhs
        singular = not len(self.fixed[0]) and not self._loss.any()
        diagonal = sum(links) + self._loss
        cut = self.active is not None and not (self.active.all() and self.symmetric)
        diagonal = diagonal if cut else _compact(diagonal)
        links = links if cut else [_compact(link) for link in links]
        shape = np.broadcast_shapes(diagonal.shape, *(link.shape for link in links))
        shape = np.broadcast_shapes(shape, _compact(self._loss).shape)
        if shape[1] > 1 or len(links) == 8 or cut:
            shape = self.shape
        elif self._hub:
            shape = (self.shape[0], 1)
        diagonal = np.array(np.broadcast_to(diagonal, shape), order="C")
        couplings, leak = (
            np.empty((len(links), *shape)),
            np.array(np.broadcast_to(_compact(self._loss), shape), order="C"),
        )
        for k, (coupling, offset) in enumerate(zip(couplings, OFFSETS, strict=False)):
            coupling[:], links[k] = links[k], np.empty(0)
            i, j = (
                (index - step) % axis.count - part.start if axis.periodic else index - step - part.start
                for index, step, axis, part in zip(self.fixed[:2], offset, self.axes, self.box, strict=True)
            )
            near = (i >= 0) & (i < self.shape[0]) & (j >= 0) & (j < self.shape[1])
            rhs[i[near], j[near]] += np.broadcast_to(coupling, self.shape)[i[near], j[near]] * self.fixed[2][near]
            if shape == self.shape:
                leak[i[near], j[near]] += coupling[i[near], j[near]]
                coupling[i[near], j[near]] = 0
        if self._hub:
            diagonal[0], rhs[0] = np.broadcast_to(diagonal[0], self.shape[1]).sum(), rhs[0].sum()
            leak[0] = np.broadcast_to(leak[0], self.shape[1]).sum()
        if cut:
            diagonal[~self.active] = np.inf  # type: ignore[operator]
        require(
            "the operator's diagonal", diagonal > 0, diagonal, *self._points, "make c, or Robin's a/b, less negative"
        )
        couplings /= diagonal
        rhs /= diagonal
        leak /= diagonal
        diagonal[np.isinf(diagonal)] = 0
        del self._loss, self._arms
        self._widths = []
        periodic = (self.axes[0].periodic, self.axes[1].periodic)
        return Stencil(couplings, diagonal, rhs, periodic, self._hub, singular, self._jumps, leak)
