"""SOR on 7 × 7 nodes: watch three probe points converge, oscillate or diverge."""

from bench import Study

study = Study(
    problem="square_laplace",
    method="sor",
    M=6,
    omega=[1.1, 1.25, 1.35, 1.45, 1.8, 2.1],
    keep=("history", "solution"),
)
