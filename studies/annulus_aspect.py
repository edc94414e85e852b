"""The ratio M/N with the least error on the annulus, for a budget of 4000 nodes."""

from bench import Study, problems

study = Study(
    problem=[problems.annulus(p=p) for p in (2, 3, 4)],
    method="multigrid",
    grids=[(M, round(4000 / M)) for M in (14, 17, 20, 24, 28, 32, 37, 43, 50, 58, 68, 80, 100)],
    tolerance=1e-10,
)
