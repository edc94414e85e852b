"""The linearised aerofoil against the body-fitted one, on a ladder of grids."""

from bench import Study

study = Study(
    problem=["aerofoil", "aerofoil(fitted=True)"],
    method="multigrid",
    grids=[(200, 80), (400, 160), (800, 320), (1600, 640)],
    tolerance=1e-10,
    keep="solution",
)
