"""A figure of a problem as a grid sees it."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm

from bench.errors import whole
from bench.problems import features
from bench.problems.boundary import stretches
from bench.problems.catalogue import PROBLEMS
from bench.problems.geometry.grid import Grid
from bench.problems.media import Tensor
from bench.problems.problem import Problem
from bench.problems.scheme.conductivity import Conductivity
from bench.problems.scheme.mesh import Mesh
from bench.problems.scheme.terms import middles
from bench.problems.system import naming
from bench.report.canvas import Picture, colours, legend, note, panels, plain

_NAMED_WALLS = 6


def _written(condition: Any) -> str:
    data = ("…" if callable(datum) else f"{datum:g}" for datum in condition.data.values())
    return f"{type(condition).__name__}({', '.join(data)})" if condition.data else type(condition).__name__


def _drawn(grid: Grid, steps: np.ndarray) -> np.ndarray:
    """Turn points in steps, along the last axis, into points of the drawing."""
    x, y = grid.domain.physical(*grid.place(steps[..., 0], steps[..., 1]))
    return np.stack(np.broadcast_arrays(x, y), axis=-1)


def _sides(grid: Grid) -> dict[str, list[np.ndarray]]:
    """Return the box's sides as short segments in steps, by their conditions."""
    lines: dict[str, list[np.ndarray]] = {}
    for place, name in enumerate(grid.domain.sides):
        d, axis = place // 2, grid.axes[1 - place // 2]
        for condition, low, high in stretches(grid.problem.sides.get(name)):
            if name not in grid.problem.adopted_sides:
                first, last = np.clip((np.array([low, high]) - axis.low) / axis.step, 0, axis.intervals)
                along = np.linspace(first, last, 257)
                points = np.column_stack([np.full(257, place % 2 * grid.axes[d].intervals), along])[:, :: 1 - 2 * d]
                if grid.present is not None:
                    points[~grid.closed(grid.present)[*np.rint(points).astype(int).T]] = np.nan
                lines.setdefault(f"{name}: {_written(condition)}", []).extend(np.stack([points[:-1], points[1:]], 1))
    return lines


def _wall_label(grid: Grid, name: str) -> str:
    condition = grid.problem.sides[name]
    return (
        f"{name}: {_written(condition)}"
        if len(grid.domain.walls) <= _NAMED_WALLS
        else f"{type(condition).__name__} walls"
    )


def _conductivities(mesh: Mesh, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Return k on the links along d, and the corners of their cells in steps."""
    grid, (points, used) = mesh.grid, middles(mesh, d)
    k = Conductivity(mesh)(
        d, points, mesh.axes[d].step, used, None if grid.apertures is None else grid.apertures.faces[d]
    )
    k = np.broadcast_to(k if used is None else np.where(used, k, np.nan), np.broadcast_shapes(*map(np.shape, points)))
    k = np.concatenate([k, k.take([0], 1 - d)], 1 - d) if mesh.axes[1 - d].periodic else k
    ends = [np.arange(axis.intervals + 1.0) for axis in mesh.axes]
    ends[1 - d] = np.r_[0, ends[1 - d][1:] - 0.5, ends[1 - d][-1]]
    return k, np.stack(np.meshgrid(*ends, indexing="ij"), axis=-1)


def problem_map(problem: Any, M: int = 64, N: int | None = None) -> Picture:
    """k on the links along each coordinate, the walls and the conditions, as an M × N grid sees them."""
    stated: Problem = PROBLEMS.resolve(problem)
    with naming(stated):
        grid = Grid(stated, whole("M", M, 2), whole("N", M if N is None else N, 2))
        mesh, lines = Mesh(grid, whole=True), _sides(grid)
        fields = [
            _conductivities(mesh, d) for d in ((0, 1) if callable(stated.k) or isinstance(stated.k, Tensor) else (0,))
        ]
    for name, rim in grid.wall_segments().items() if grid.flux_walls else ():
        lines.setdefault(_wall_label(grid, name), []).extend(np.stack([rim.start, rim.end], 1))
    dots: dict[str, list[np.ndarray]] = {}
    for place, name in enumerate(grid.cut.names if grid.cut else ()):
        dots.setdefault(_wall_label(grid, name), []).extend(grid.cut.crossings[grid.cut.owners == place])  # type: ignore[union-attr]
    palette, low, high = (
        colours([*lines, *dots]),
        min(np.nanmin(k) for k, _ in fields),
        max(np.nanmax(k) for k, _ in fields),
    )
    scale: Any = {"norm": LogNorm(low, high)} if high > 10 * low else {"vmin": 0.9 * low, "vmax": 1.1 * high}
    width, height = np.ptp(_drawn(grid, fields[0][1]).reshape(-1, 2), 0)
    with panels(list(enumerate(fields)), "a problem", (4.8, np.clip(1 + 3.3 * height / width, 2.6, 4.4))) as (
        figure,
        drawn,
    ):
        for axes, (d, (k, corners)) in drawn:
            filled = axes.pcolormesh(
                *np.moveaxis(_drawn(grid, corners), -1, 0), k, cmap="YlOrBr", alpha=0.75, rasterized=True, **scale
            )
            for label, segments in lines.items():
                ends = np.reshape(segments, (-1, 2, 2))
                ends = _drawn(grid, ends[~np.isnan(ends).any((1, 2))])
                axes.add_collection(
                    LineCollection(
                        list(ends),
                        colors=[palette[label]],
                        linewidths=3,
                        label=plain(label),
                        clip_on=False,
                        capstyle="round",
                    )
                )
            for label, points in dots.items():
                axes.plot(
                    *_drawn(grid, np.reshape(points, (-1, 2))).T,
                    ".",
                    color=palette[label],
                    markersize=4,
                    label=plain(label),
                )
            names = "rz" if stated.domain.coordinates[1] == "z" else "xy"
            title = f"k along {stated.domain.coordinates[d]}" if len(fields) > 1 else "k"
            axes.set(
                aspect="equal" if 0.1 < height / width < 10 else "auto",
                facecolor="0.85",
                xlabel=names[0],
                ylabel=names[1],
            )
            axes.set_title(plain(f"{stated.name}, {grid.axes[0].intervals} × {grid.axes[1].intervals}: {title}"))
            axes.grid(False)
        figure.colorbar(filled, cax=axes.inset_axes([1.04, 0, 0.04, 1]), label="k")
        legend(figure)
        for text in features.unresolved(grid):
            note(figure, plain(text[0].upper() + text[1:], 110))
    return figure
