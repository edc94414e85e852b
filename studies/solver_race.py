"""Our solvers against the peers, on the square, the annulus and a cut region."""

from bench import Study

LARGEST = {"jacobi": 128, "gauss_seidel": 128, "cg": 256}
LARGEST |= dict.fromkeys(["sor", "sor_redblack", "chebyshev", "direct"], 512)
LARGEST |= dict.fromkeys(["multigrid", "fmg", "cg(preconditioner=multigrid)", "fft", "pyamg", "hypre_pfmg"], 1024)

study = Study(
    problem=["pipe", "annulus", "pipe(shape=circle)"],
    method=list(LARGEST),
    M=[32, 64, 128, 256, 512, 1024],
    where=lambda task: LARGEST[task.method] >= task.M,
    repeats=3,
    exclusive=True,
)
