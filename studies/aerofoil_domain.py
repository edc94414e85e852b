"""How the aerofoil's surface velocity moves with the size of the domain, at one spacing."""

from bench import Study, problems

BOXES = [(0.5, 1.5, 0.5), (1, 2, 1), (2, 3, 2), (4, 5, 4), (8, 9, 8), (1, 4, 2), (2, 3, 4)]
GRIDS = {problems.aerofoil(q=q, s=s, r=r): (round(80 * (q + s)), round(80 * r)) for q, s, r in BOXES}
BY_NAME = {problem.name: grid for problem, grid in GRIDS.items()}

study = Study(
    problem=list(GRIDS),
    method="multigrid",
    grids=list(GRIDS.values()),
    where=lambda task: BY_NAME[task.problem] == (task.M, task.N),
    tolerance=1e-10,
)
