"""Our solvers against the peers, on the square, the annulus and a cut region."""

from bench import Study

RELAXATION = {"jacobi": 128, "gauss_seidel": 128, "sor": 512, "sor_redblack": 512, "chebyshev": 512, "cg": 512}
OTHERS = ["multigrid", "fmg", "cg(preconditioner=multigrid)", "direct", "fft", "pyamg", "hypre_pfmg"]

study = Study(
    problem=["pipe", "annulus", "pipe(shape=circle)"],
    method=[*RELAXATION, *OTHERS],
    M=[32, 64, 128, 256, 512, 1024],
    where=lambda task: RELAXATION.get(task.method, 1024) >= task.M,
    repeats=3,
    exclusive=True,
)
