"""The convergence history of every iterative method, textbook multigrid among them."""

from bench import Study, methods

study = Study(
    problem=["square_laplace", "annulus"],
    method=[
        *["jacobi", "gauss_seidel", "sor", "sor_redblack", "chebyshev", "cg", "multigrid", "fmg", "pyamg"],
        methods.cg(preconditioner="multigrid"),
        methods.multigrid(pre=10, post=10, smoother="gauss_seidel"),
    ],
    grids=[(16, 160)],
    keep="history",
)
