"""`bench.standard_suite`: a ready-made study that runs the solvers to equal accuracy on the standard problems."""

from typing import Any

from bench.study.study import Study

_PROBLEMS = (
    "nafems_t4",
    "l_shape",
    "motz",
    "kellogg",
    "wave_front",
    "rotated_anisotropy",
    "double_glazing",
    "random_medium",
    "random_medium(kind=two_phase)",
)
_METHODS = (
    "multigrid",
    "fmg",
    "fmg(cycles=1)",
    "cg(preconditioner=multigrid)",
    "cg",
    "sor",
    "sor_redblack",
    "chebyshev",
    "gauss_seidel",
    "jacobi",
    "direct",
    "fft",
    "pyamg",
    "hypre_pfmg",
    "hypre_smg",
    "hypre_boomeramg",
)


def standard_suite(*methods: object, **settings: object) -> Study:
    """Return the suite as a study, with the user's `methods` added. `settings` replace any arguments of that `Study`.

    The criterion is "error", so every solver stops at the same distance from the exact discrete solution, and the
    times can be compared.
    """
    arguments: dict[str, Any] = {
        "problem": list(_PROBLEMS),
        "method": [*_METHODS, *methods],
        "M": [64, 128, 256],
        "tolerance": 1e-6,
        "criterion": "error",
        "timeout": 1.0,
        "repeats": 6,
    }
    if "grids" in settings:  # A study may not have both.
        del arguments["M"]
    arguments.update(settings)
    return Study(**arguments)
