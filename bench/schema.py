"""The dataset of results: every stored variable is declared here, once.

The dataset has the six `DIMENSIONS`, and a *cell* is one combination of their labels. `bench.store` writes and
reads what is declared here, and docs/store.md describes it for users.

To store another number for each task, add it to `MEASURED` and `_ADDED_SINCE_FORMAT_1`, and give the result of a
solve an attribute of that name. If the present format has been released, raise `FORMAT_VERSION` too: the migration
gives the missing array to stores of earlier formats only.
"""

from typing import TYPE_CHECKING, NamedTuple

from bench.errors import InputError
from bench.status import CODES, Status

if TYPE_CHECKING:
    import numpy as np

FORMAT_VERSION = 3
"""The version of the store's layout. Any change but a new variable needs a step in `bench.store.migration`."""

FAR_OFF = 0.01
"""An `iteration_error` above this is named in the task's message and in the findings."""
FLUX_ACCURACY = 1e-4
"""A `flux_error` above this is named in the task's message, and a quantity that has moved by as much is not judged."""


class Variable(NamedTuple):
    """The description of a stored array. `dtype` is the name of a NumPy type, or "str" for text of any length."""

    long_name: str
    units: str = "1"
    dtype: str = "float64"

    @property
    def fill(self) -> float | str:
        """The value of a blank cell."""
        if self.dtype == "float64":
            return float("nan")
        if self.dtype == "str":
            return ""
        return 0

    @property
    def attributes(self) -> dict[str, str]:
        """The array's attributes, named as in the CF (Climate and Forecast) conventions that xarray follows."""
        return {"long_name": self.long_name, "units": self.units}


DIMENSIONS = {
    "problem": Variable("problem", dtype="str"),
    "method": Variable("method", dtype="str"),
    "M": Variable("intervals along the first coordinate", dtype="int64"),
    "N": Variable("intervals along the second coordinate", dtype="int64"),
    "omega": Variable("relaxation factor; NaN lets the method choose"),
    "tolerance": Variable("stopping tolerance"),
}
"""The axes of every variable, in order."""
PROBLEM_AXIS = 0
METHOD_AXIS = 1
OMEGA_AXIS = 4
TOLERANCE_AXIS = 5
NAMED_DIMENSIONS = ("problem", "method")
"""The dimensions whose labels are texts. Those of the others are numbers."""

MEASURED = {
    "iterations": Variable("iterations to converge"),
    "time": Variable("median time to set up and converge", "s"),
    "iterations_run": Variable("iterations made, whatever the status"),
    "time_run": Variable("median time spent, whatever the status", "s"),
    "setup_time": Variable("median time of the method's set-up", "s"),
    "time_spread": Variable("standard deviation of the time over repeats", "s"),
    "residual": Variable("final relative residual in the diagonally scaled 2-norm"),
    "iteration_error": Variable("largest distance to the exact discrete solution, as a share of that one's range"),
    "solution_range": Variable("what iteration_error is a share of"),
    "flux_error": Variable("bound on what iteration and rounding have moved any flux, as a share of the flow"),
    "convergence_factor": Variable("residual reduction per iteration over the last half of the run"),
    "factor_theory": Variable("convergence factor in the long run, by Young's theory or Fourier analysis"),
    "omega_used": Variable("relaxation factor applied"),
    "omega_theory": Variable("best relaxation factor by Young's theory"),
    "error_max": Variable("largest error against the exact solution"),
    "error_mean": Variable("mean absolute error against the exact solution"),
    "error_l2": Variable("root-mean-square error against the exact solution"),
    "defect": Variable("uniform source that makes a singular problem consistent"),
    "unresolved": Variable("1 if the grid is too coarse for a feature that the message names"),
    "off_grid": Variable("1 if a corner or a jump lies between the nodes, which widens the uncertainty"),
    "corner_offset": Variable("furthest that a corner or a tip lies from the grid's lines, as a share of the box"),
    "source_offset": Variable("furthest that a jump in the source or c lies from the lines, as a share of the box"),
    "threads": Variable("threads allowed to the task"),
}
"""The numbers that a solve reports. Each is read from the result's attribute of the same name."""

VARIABLES = {
    **MEASURED,
    "message": Variable("why the task was skipped or failed, or a note on its result", dtype="str"),
    "host": Variable("host that ran the task", dtype="str"),
    "cpu": Variable("processor that ran the task", dtype="str"),
    "revision": Variable("revisions of the scheme and the method, and version of any peer", dtype="str"),
    "time_limit": Variable("timeout that the task ran into", "s"),
    "status": Variable("how the task ended", dtype="int8"),
}
"""The variables that every store has. Problems add their quantities, and the option `keep` adds `RECORDS`."""
STATUS_FLAGS = {"flag_values": list(CODES.values()), "flag_meanings": " ".join(Status)}
"""Further attributes of the variable `status`, which name its codes."""

RECORDS = {
    "history_record": Variable("the task's record in the history group"),
    "solution_record": Variable("the task's record in the solution group"),
}
"""Where a task's history or solution lies in its group of `KEPT`. Each is present once a study keeps that item."""

SAMPLES = "timing/samples"
"""The array of each repeat's time. It has a seventh dimension, `repeat`."""
INTEGRITY = "_integrity"
"""The group that holds what is needed to notice damage."""
CHECKSUM = f"{INTEGRITY}/checksum"
HISTORY_STEPS = 4096
"""The most steps that a stored history has. A longer run is thinned."""


class KeptArray(NamedTuple):
    """An array of the group `history` or `solution`.

    Its first dimension, `history_index` or `solution_index`, numbers the *records*: one for each task that has kept
    the item. `dimensions` are those that follow, within one record.
    """

    dimensions: tuple[str, ...]
    variable: Variable


KEPT = {
    "history": {
        "iteration": KeptArray(("step",), Variable("iteration")),
        "residual": KeptArray(("step",), Variable("relative residual")),
        "probe": KeptArray(("step", "point"), Variable("solution at the probe points")),
        "first": KeptArray(("point",), Variable("first coordinate of the probe point")),
        "second": KeptArray(("point",), Variable("second coordinate of the probe point")),
    },
    "solution": {
        "u": KeptArray(("i", "j"), Variable("solution")),
        "x": KeptArray(("i", "j"), Variable("first physical coordinate")),
        "y": KeptArray(("i", "j"), Variable("second physical coordinate")),
        "velocity_x": KeptArray(("i", "j"), Variable("first component of the velocity")),
        "velocity_y": KeptArray(("i", "j"), Variable("second component of the velocity")),
        "k": KeptArray(("i", "j"), Variable("conductivity, or the xx entry of a tensor")),
        "flux_x": KeptArray(("i", "j"), Variable("first component of the flux density")),
        "flux_y": KeptArray(("i", "j"), Variable("second component of the flux density")),
    },
}
"""The *items* that a study's option `keep` may name. Each is a group in the store, with these arrays."""


def record_name(item: str) -> str:
    """Return the variable that holds the number of each task's record of a kept item."""
    return f"{item}_record"


def size_name(item: str) -> str:
    """Return the array that holds the size on disk of each task's record of a kept item."""
    return f"{INTEGRITY}/{item}_bytes"


CHILDREN = {
    SAMPLES: Variable("time of each repeat", "s"),
    CHECKSUM: Variable("checksum of the cell's values"),
    **{size_name(item): Variable(f"size of the task's {item} as stored", "B") for item in KEPT},
}
"""Arrays on the six dimensions that lie in child groups, and so are not variables of the dataset that users see."""

BINDING_OPTIONS = ("criterion", "max_iterations", "repeats", "threads", "exclusive")
"""The options of a study that all of a store's results must share. Changing one outdates them all."""

RESERVED = frozenset([*DIMENSIONS, *VARIABLES, *RECORDS, *KEPT, "timing", "run", "repeat"])
"""The names that a store uses itself, so that no quantity can be stored under them."""
_ADDED_SINCE_FORMAT_1 = (
    "iteration_error",
    "solution_range",
    "unresolved",
    "flux_error",
    "off_grid",
    "corner_offset",
    "source_offset",
    "revision",
    "time_limit",
    "factor_theory",
)
"""Variables that earlier formats lack. Users' quantities may already bear these names, so they remain allowed."""


def stored_name(quantity: str) -> str:
    """Return the variable that holds a quantity. That is its own name, unless one of the store's variables has it."""
    if quantity in _ADDED_SINCE_FORMAT_1:
        return f"{quantity}_quantity"
    return quantity


def iteration_error_name(variable: str) -> str:
    """Return the variable that holds how far iteration error has moved the quantity in `variable`."""
    return f"{variable}_iteration_error"


# A store keeps a *definition* of each problem and method, by which `bench.changes` notices edits. It is a dict from
# the name of a *part*, such as "source" or "file k.txt", to a digest of that part.

BUILT_IN = {"definition": "built-in"}
"""The definition of every built-in. Its label identifies it, and `bench.revisions` lists the changes to its code."""
COMPONENT_PARTS = ("smoother", "preconditioner")
"""A built-in method that runs a user's function has one of these parts instead."""
CHANGED_DURING_RUN = "changed while tasks ran"
"""Replaces the digest of a dependency that tasks saw in different states. It equals no real digest."""
UNTRACKED = "untracked "
"""Starts the name of a part that has no digest, but records that a task does something that cannot be tracked."""
_DEPENDENCY_PREFIXES = ("file ", "folder ", "module ", "package ", "variable ", "input ", "earlier ", UNTRACKED)


def runs_built_in(method_definition: dict[str, str]) -> bool:
    """Say whether a method is a built-in, perhaps with a user's smoother or preconditioner, so that revisions apply."""
    return method_definition == BUILT_IN or any(part in method_definition for part in COMPONENT_PARTS)


def is_dependency(part: str) -> bool:
    """Say whether a part of a definition is an external dependency, such as a file, and not the study's own code."""
    return part.startswith(_DEPENDENCY_PREFIXES)


class Outcome(NamedTuple):
    """One task's result as plain data, on its way from the process that ran it to the store."""

    cell: int
    """The task's cell, as a flat index into the six dimensions."""
    status: int
    """One of the `CODES`."""
    message: str
    measured: tuple[float, ...]
    """The values of `MEASURED`, in its order."""
    quantities: dict[str, float]
    """The problem's quantities and their iteration errors, by the names of their variables."""
    samples: list[float]
    """The time of each repeat, in seconds."""
    kept: "dict[str, dict[str, np.ndarray]]"
    """The arrays of the history and of the solution, if the study keeps them, named as in `KEPT`."""
    wall: float
    """The seconds that the whole task took, without compiling. This guides scheduling, and is not stored."""

    @classmethod
    def failed(cls, cell: int, status: Status, message: str, **known: float) -> "Outcome":
        """Return the outcome of a task that gave no result. All of `MEASURED` are blank, except those `known`."""
        measured = tuple(known.get(name, float(variable.fill)) for name, variable in MEASURED.items())
        return cls(cell, CODES[status], message, measured, quantities={}, samples=[], kept={}, wall=0.0)


_BYTES_PER_VALUE = 8
_COPIES_ALLOWED_FOR = 3
"""The copies of the dataset that must fit in memory. Growing a store alone holds two: the old and the new."""


def check_cells(cells: int, extra_variables: int, memory: int) -> None:
    """Refuse a dataset of so many cells that the driver could not hold it in `memory` bytes.

    `extra_variables` counts the values that each cell has besides `VARIABLES`, such as quantities and repeats.
    """
    needed = cells * _COPIES_ALLOWED_FOR * _BYTES_PER_VALUE * (len(VARIABLES) + extra_variables)
    if needed > memory:
        raise InputError(
            f"the study is too large: its {cells:,} cells need about {needed / 1e9:,.1f} GB of memory, and there "
            f"is {memory / 1e9:,.1f} GB; shorten an axis, or split it into studies with their own stores"
        )
