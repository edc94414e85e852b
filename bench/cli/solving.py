"""The solve command."""

import math
from pathlib import Path
from typing import Any

import bench
from bench.cli.terminal import say, say_table
from bench.errors import InputError, choose
from bench.schema import MEASURED


def solve(
    problem: str, method: str, M: int, N: int | None, omega: float | None, tolerance: float,
    options: dict[str, Any], plot: Path | None,
) -> int:  # fmt: skip
    if plot is not None:
        choose(f"image format of {plot},", plot.suffix[1:], ("png", "pdf", "svg", "jpg"))
        if not plot.parent.is_dir() or plot.is_dir():
            raise InputError(f"{plot}: cannot write the plot there; name a file in a folder that exists")
    result = bench.solve(problem, method, M, N, omega, tolerance, **options)
    repeated = (
        "solution_range",
        "unresolved",
        *(("iterations_run", "time_run") if result.status == "converged" else ()),
    )
    values = {name: getattr(result, name) for name in MEASURED if name not in repeated} | result.quantities
    numbers = [
        [name, f"{value:.7g}" + " s" * ("time" in name and name in MEASURED)]
        for name, value in values.items()
        if not math.isnan(value)
    ]
    say_table([["status", result.status], *numbers, *[["message", result.message]] * bool(result.message)])
    if plot is not None and result.status in ("error", "skipped", "diverged"):
        say(f"There is no solution to draw, so {plot} is not written.")
    elif plot is not None:
        from bench import report

        draw = report.contours if result.velocity is None else report.flow
        try:
            draw({f"{problem}, {M} × {N or M}": result}).savefig(plot, dpi=120)
        except OSError as error:
            raise InputError(f"{plot}: cannot write the plot ({error.strerror}); choose another file") from None
        say(f"Plot: {plot}")
    return int(result.status == "error")
