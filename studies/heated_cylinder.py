"""Temperatures in a heated cylinder, for each sign of the side's temperature and the base's flux."""

from bench import Study, problems

CASES = [(10, 10), (10, 0), (10, -10), (0, 10), (0, -10), (-10, 10)]

study = Study(
    problem=[problems.heated_cylinder(T2, flux, top) for top in ("fixed", "insulated") for T2, flux in CASES],
    method="multigrid",
    grids=[(M, 2 * M) for M in (16, 32, 64, 128)],
    tolerance=1e-11,
    keep="solution",
)
