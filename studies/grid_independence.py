"""Is the grid fine enough? Second order on the annulus, and only first on the mixed plate."""

from bench import Study

study = Study(
    problem=["annulus", "mixed_plate"],
    method="multigrid",
    M=[11, 21, 51, 101, 201],
    tolerance=1e-11,
    keep="solution",
)
