"""Power laws of time and iterations: M⁴ for Gauss-Seidel, M³ for SOR, M² for multigrid."""

from bench import Study

study = Study(
    problem="pipe",
    method=["jacobi", "gauss_seidel", "sor", "sor_redblack", "cg", "multigrid"],
    M=[48, 64, 96, 128, 192, 256, 384, 512, 768, 1024],
    where=lambda task: task.M <= 256 or task.method not in ("jacobi", "gauss_seidel"),
    repeats=3,
    exclusive=True,
)
