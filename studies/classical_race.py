"""The classical methods, each at its best ω, and how their iterations and times grow with the grid."""

from bench import Study

SLOW = ["jacobi", "gauss_seidel", "sip"]
OVER_RELAXED = ["sor", "sor_redblack", "ssor", "line_sor", "line_sor(zebra=True)"]
ACCELERATED = ["chebyshev", "adi", *(f"cg(preconditioner={name})" for name in ("jacobi", "ssor", "ic", "mic"))]

# A search finds the ω with the fewest iterations, but counts in the time. So each method takes theory's ω instead.
study = Study(
    problem="pipe",
    method=[*SLOW, *OVER_RELAXED, *ACCELERATED, "multigrid"],
    M=[32, 48, 64, 96, 128, 192, 256, 384, 512],
    where=lambda task: task.method not in SLOW or task.M <= 192,
    repeats=3,
    exclusive=True,
)
