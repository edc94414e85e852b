"""All the outlines of a problem as flat arrays, so that a grid can work on them at once."""

import numpy as np

from bench.problems.graded.outlines import Outline
from bench.problems.polygons import as_complex, cross


class Curves:
    """The outlines, end to end. A place on them is given by its *arc*: its length from the start of the first.

    A gap is left after each outline, so that an arc tells which one is meant.

    Attributes:
        points, arc, outline: For each point of the polygons, its position as x + iy, its arc, and its outline's index.
        first, last: The index of each outline's first and last point.
        start, length, is_loop, left, right: The arc at which each outline starts, and its attributes.
    """

    def __init__(self, outlines: list[Outline]) -> None:
        counts = np.array([len(outline.points) for outline in outlines])
        self.points = as_complex(np.concatenate([outline.points for outline in outlines]))
        self.outline = np.repeat(np.arange(len(outlines)), counts)
        self.last = np.cumsum(counts) - 1
        self.first = self.last - counts + 1
        self.length = np.array([outline.length for outline in outlines])
        self.start = 2 * (np.cumsum(self.length) - self.length)
        self.arc = np.concatenate([outline.arc for outline in outlines]) + self.start[self.outline]
        self.is_loop = np.array([outline.is_loop for outline in outlines])
        self.left = np.array([outline.left for outline in outlines])
        self.right = np.array([outline.right for outline in outlines])

        # The area that is swept by the line from an outline's first point to the point that moves along it.
        from_first = self.points - self.points[self.first[self.outline]]
        self._swept = np.concatenate([[0], np.cumsum(cross(from_first[:-1], from_first[1:]) / 2)])

    def wrap(self, arc: np.ndarray, outline: np.ndarray) -> np.ndarray:
        """Bring arcs that have gone past either end of a loop back onto it."""
        start = self.start[outline]
        return np.where(self.is_loop[outline], start + (arc - start) % self.length[outline], arc)

    def at(self, arc: np.ndarray) -> np.ndarray:
        return np.interp(arc, self.arc, self.points)

    def distance(self, start: np.ndarray, end: np.ndarray, outline: np.ndarray) -> np.ndarray:
        """Return the length of each outline from one arc forward to another, round the end of a loop if need be."""
        return end - start + np.where(self.is_loop[outline] & (end < start), self.length[outline], 0)

    def turn(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return the angle, up to π, between the edge that leaves one arc and the edge that arrives at another."""
        steps = np.diff(self.points)
        leaving = np.searchsorted(self.arc, start, "right") - 1
        arriving = np.searchsorted(self.arc, end, "left") - 1
        return np.abs(np.angle(steps[arriving] * steps[leaving].conj()))

    def bulge(self, start: np.ndarray, end: np.ndarray, outline: np.ndarray) -> np.ndarray:
        """Return the area between each outline and its chord from one arc to another. It is positive on the right."""
        origin = self.points[self.first[outline]]
        swept = np.interp(end, self.arc, self._swept) - np.interp(start, self.arc, self._swept)
        swept += np.where(end < start, self._swept[self.last[outline]] - self._swept[self.first[outline]], 0)
        bulge = swept - cross(self.at(start) - origin, self.at(end) - origin) / 2
        # On a single edge of the polygon, that difference would be nothing but rounding error.
        is_straight = np.searchsorted(self.arc, start, "right") == np.searchsorted(self.arc, end, "left")
        return np.where(is_straight & (start <= end), 0, bulge)
