"""The dataset: every stored variable is declared here, once."""

from typing import Any, NamedTuple

from bench.errors import InputError
from bench.status import CODES, Status

FORMAT_VERSION = 3

FAR_OFF = 0.01
"""An `iteration_error` above this is named in the task's message and in the findings."""
FLUX_ACCURACY = 1e-4
"""A `flux_error` above this is named in the task's message, and what it has moved gets no verdict."""


class Variable(NamedTuple):
    long_name: str
    units: str = "1"
    dtype: str = "float64"

    @property
    def fill(self) -> Any:
        return {"float64": float("nan"), "str": ""}.get(self.dtype, 0)

    @property
    def attributes(self) -> dict[str, Any]:
        return {"long_name": self.long_name, "units": self.units}


DIMENSIONS = {
    "problem": Variable("problem", dtype="str"),
    "method": Variable("method", dtype="str"),
    "M": Variable("intervals along the first coordinate", dtype="int64"),
    "N": Variable("intervals along the second coordinate", dtype="int64"),
    "omega": Variable("relaxation factor; NaN lets the method choose"),
    "tolerance": Variable("stopping tolerance"),
}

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
"""Each is the result's attribute of the same name."""

VARIABLES = {
    **MEASURED,
    "message": Variable("why the task was skipped or failed, or a note on its result", dtype="str"),
    "host": Variable("host that ran the task", dtype="str"),
    "cpu": Variable("processor that ran the task", dtype="str"),
    "revision": Variable("revisions of the scheme and the method, and version of any peer", dtype="str"),
    "time_limit": Variable("timeout that the task ran into", "s"),
    "status": Variable("how the task ended", dtype="int8"),
}
STATUS_FLAGS: dict[str, Any] = {"flag_values": list(CODES.values()), "flag_meanings": " ".join(Status)}

RECORDS = {
    "history_record": Variable("the task's record in the history group"),
    "solution_record": Variable("the task's record in the solution group"),
}
"""Present once a study keeps histories or solutions."""

SAMPLES = "timing/samples"
INTEGRITY = "_integrity"
CHECKSUM = f"{INTEGRITY}/checksum"
HISTORY_STEPS = 4096
KEPT: dict[str, dict[str, tuple[tuple[str, ...], Variable]]] = {
    "history": {
        "iteration": (("step",), Variable("iteration")),
        "residual": (("step",), Variable("relative residual")),
        "probe": (("step", "point"), Variable("solution at the probe points")),
        "first": (("point",), Variable("first coordinate of the probe point")),
        "second": (("point",), Variable("second coordinate of the probe point")),
    },
    "solution": {
        "u": (("i", "j"), Variable("solution")),
        "x": (("i", "j"), Variable("first physical coordinate")),
        "y": (("i", "j"), Variable("second physical coordinate")),
        "velocity_x": (("i", "j"), Variable("first component of the velocity")),
        "velocity_y": (("i", "j"), Variable("second component of the velocity")),
    },
}
"""The child groups' arrays, with the dimensions that follow the group's `<name>_index`."""


def size_name(item: str) -> str:
    return f"{INTEGRITY}/{item}_bytes"


CHILDREN = {
    SAMPLES: Variable("time of each repeat", "s"),
    CHECKSUM: Variable("checksum of the cell's values"),
    **{size_name(item): Variable(f"size of the task's {item} as stored", "B") for item in KEPT},
}
"""Arrays on the six dimensions that are no variables of the dataset."""

BINDING_OPTIONS = ("criterion", "max_iterations", "repeats", "threads", "exclusive")
"""Options that all of a store's results share."""

RESERVED = frozenset([*DIMENSIONS, *VARIABLES, *RECORDS, *KEPT, "timing", "run", "repeat"])
_ADDED = (
    "iteration_error",
    "solution_range",
    "unresolved",
    "flux_error",
    "off_grid",
    "corner_offset",
    "source_offset",
    "revision",
    "time_limit",
)
"""Variables that earlier formats lack, so that a quantity may already bear their names."""
_SHIFT = "_iteration_error"

BUILT_IN = {"definition": "built-in"}
"""The stored definition of a built-in. It is known by its label, which outlasts any rewrite of its code."""

UNSETTLED = "changed while tasks ran"
"""Stands for the digest of a file, and equals none."""
UNTRACKED = "untracked "
"""Starts the name of a part that only says what a task does that cannot be followed."""


def is_dependency(part: str) -> bool:
    """Say whether a part of a definition names something outside the study, which is checked where it lies."""
    return part.startswith(("file ", "folder ", "module ", "package ", "variable ", "input ", "earlier ", UNTRACKED))


def stored_name(quantity: str) -> str:
    """Return the variable that holds a quantity."""
    return f"{quantity}_quantity" if quantity in _ADDED else quantity


def shift_name(variable: str) -> str:
    """Return the variable that holds how far iteration error has moved a quantity."""
    return variable + _SHIFT


class Outcome(NamedTuple):
    """One task's result, on its way to a flat `cell` of the dataset. `wall` is its time, without compiling."""

    cell: int
    status: int
    message: str
    measured: tuple[float, ...]
    quantities: dict[str, float]
    samples: list[float]
    kept: dict[str, dict[str, Any]]
    wall: float

    @classmethod
    def failed(cls, cell: int, status: Status, message: str, **known: float) -> "Outcome":
        measured = tuple(known.get(name, variable.fill) for name, variable in MEASURED.items())
        return cls(cell, CODES[status], message, measured, {}, [], {}, 0.0)


def check_cells(cells: int, extra_variables: int, memory: int) -> None:
    """Refuse a dataset that the driver could not hold. Growing a store takes two copies of it."""
    needed = cells * 3 * 8 * (len(VARIABLES) + extra_variables)
    if needed > memory:
        raise InputError(
            f"the study is too large: its {cells:,} cells need about {needed / 1e9:,.1f} GB of memory, and there "
            f"is {memory / 1e9:,.1f} GB; shorten an axis, or split it into studies with their own stores"
        )
