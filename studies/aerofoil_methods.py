"""The methods on the thin aerofoil, a singular and unsymmetric system."""

from bench import Study

study = Study(
    problem="aerofoil",
    method=["jacobi(weight=0.9)", "gauss_seidel", "sor", "sor_redblack", "multigrid", "direct"],
    grids=[(200, 50)],
    keep=("history", "solution"),
)
