"""Power laws of time and iterations: M⁴ for Gauss-Seidel, M³ for SOR, M² for multigrid."""

from bench import Study

# Each method gets sizes at which it takes from a millisecond to a few seconds.
SIZES = {"jacobi": (96, 192), "gauss_seidel": (96, 192), "sor": (128, 768), "sor_redblack": (128, 768)}
SIZES |= {"cg": (128, 512), "multigrid": (384, 2048)}

study = Study(
    problem="pipe",
    method=list(SIZES),
    M=[96, 128, 160, 192, 256, 384, 512, 768, 1024, 1536, 2048],
    where=lambda task: SIZES[task.method][0] <= task.M <= SIZES[task.method][1],
    repeats=3,
    exclusive=True,
)
