"""How fine a grid does 0.1% take? Uniform and graded grids, on a microstrip, a round inclusion and Motz's problem."""

from shapely import Point, box

from bench import Dirichlet, Flux, Materials, Problem, Rectangle, Study, graded, problems

microstrip = Problem(
    "microstrip",
    Rectangle(x=(0, 2000), y=(0, 2000), bodies={"trace": box(63.5, 127, 190.5, 162)}),
    k=Materials(1, [(box(0, 0, 2000, 127), 3.9)]),
    boundary={"x": Dirichlet(0), "y": Dirichlet(0), "trace": Dirichlet(1)},
    quantities={"capacitance": lambda result: result.flux("trace")},
)
inclusion = Problem(
    "inclusion",
    Rectangle(),
    k=Materials(1, [(Point(0.5, 0.5).buffer(0.3, 256), 1000)]),
    boundary={"x_min": Dirichlet(0), "x_max": Dirichlet(1), "y": Flux(0)},
    quantities={"conductivity": lambda result: result.flux("x_max")},
)
uniform = [microstrip, inclusion, problems.motz()]

study = Study(uniform + graded(uniform), "multigrid", accuracy=0.001, max_nodes=300_000)
