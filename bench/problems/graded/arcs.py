"""Measure how tightly an outline curves, by dividing it into arcs that each turn by about the same angle."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bench.problems.graded.outlines import Outline
from bench.problems.polygons import CORNER_ANGLE, as_complex, turning_angles

_ARC_ANGLE = np.pi / 4
"""A curve's radius is measured over arcs that turn by about this much."""
_LONG_EDGE = 3
"""An edge is a straight part of its curve if it is this many times as long as one next to it."""


class Arc(NamedTuple):
    """A part of a curve: the lower and the upper corner of its bounding box, and its mean radius."""

    lower: np.ndarray
    upper: np.ndarray
    radius: float


def arcs_of(outline: Outline) -> list[Arc]:
    """Divide an outline into arcs. A straight one has none."""
    turned = np.concatenate([[0], np.cumsum(np.abs(turning_angles(as_complex(outline.points))))])
    if not turned[-1]:
        return []
    count = max(1, round(turned[-1] / _ARC_ANGLE))
    # Each turn is spread between the middles of the two edges beside it.
    middles = (outline.arc[:-1] + outline.arc[1:]) / 2
    ends = np.interp(np.linspace(0, turned[-1], count + 1), turned, middles)
    arcs = []
    for start, end in zip(ends, ends[1:], strict=False):
        points = outline.at(np.linspace(start, end, 5))
        arcs.append(Arc(points.min(axis=0), points.max(axis=0), (end - start) * count / turned[-1]))
    return arcs


def straight_edges(outline: Outline) -> np.ndarray:
    """Flag the long edges. So the side of a rounded rectangle counts, and the edge at the top of a circle does not."""
    lengths = np.diff(outline.arc)
    return lengths > _LONG_EDGE * np.minimum(np.roll(lengths, 1), np.roll(lengths, -1))


def fillets(outline: Outline) -> Iterator[Outline]:
    """Yield each bend between two straight parts. An arc that took in one of those would hide how tight the bend is."""
    straight = np.flatnonzero(straight_edges(outline))
    if not len(straight) or len(outline.points) < 4:
        return
    points = outline.points
    if outline.is_loop:
        points = np.concatenate([points[:-1], points])
        bounds = np.append(straight, straight[0] + len(outline.points) - 1)
    else:
        bounds = np.concatenate([[-1], straight, [len(points) - 1]])
    for before, after in zip(bounds, bounds[1:], strict=False):
        bend = points[before + 1 : after + 1]
        if len(bend) > 2 and np.abs(turning_angles(as_complex(bend)).sum()) > CORNER_ANGLE:
            yield replace(outline, points=bend, is_loop=False)
