"""The Poiseuille coefficients of six pipes, extrapolated to zero spacing."""

from bench import Study, problems

SHAPES = ["square", "circle", "semicircle", "circle_bar", "astroid", "birdhouse"]

study = Study(
    problem=[problems.pipe(shape) for shape in SHAPES],
    method="multigrid",
    M=[60, 120, 240, 480],  # multiples of 60 put the bar's and the birdhouse's corners on nodes
    tolerance=1e-10,
    keep="solution",
)
