"""Draw the documentation's pictures. The README's needs the store of the ω scan, in results/."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import shapely
from PIL import Image

import bench
from bench import problems, report
from bench.problems.catalogue.pipes import SHAPES
from bench.report.canvas import Picture


def save(name: str, figure: Picture, dpi: int = 60) -> None:
    image = Image.open(io.BytesIO(figure.png(dpi))).convert("RGB")
    image.quantize(128, Image.Quantize.MAXCOVERAGE).save(Path(__file__).parent / f"pictures/{name}.png", optimize=True)


for problem in problems.__all__:
    if problem == "pipe":
        save(problem, report.contours({shape: bench.solve(problems.pipe(shape), M=240) for shape in SHAPES}), 70)
    else:
        result = bench.solve(problem, M=160, tolerance=1e-11)
        save(problem, (report.contours if result.velocity is None else report.flow)(result))
save("problem_map", report.problem_map(problems.motz(), 24, 12), 70)

bodies = {"pipe": shapely.Point(0.5, 0.55).buffer(0.17, 64), "baffle": shapely.LineString([(1.5, 0.2), (1.7, 0.7)])}
block = shapely.affinity.rotate(shapely.box(0.9, 0.3, 1.3, 0.7), 25)
sink = bench.Problem(
    "sink",
    bench.Rectangle(x=(0, 2), bodies=bodies),
    k=bench.Materials(1, [(block, 3)]),
    boundary={"x": bench.Flux(0), "y": bench.Dirichlet(0), "pipe": bench.Dirichlet(1), "baffle": bench.Flux(0)},
)
save("graded_grid", report.problem_map(bench.graded(sink), 64, 48), 130)

names: dict = {}
page = (Path(__file__).parent / "engineer.md").read_text(encoding="utf-8")
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    exec("".join(re.findall("```python\n(.*?)```", page, re.DOTALL)), names)
save("wall", report.contours(names["answer"].result), 100)

scan = bench.store.load("results/omega_scan.zarr")
save("omega_scan", report.omega_curves(scan.sel({"method": ["sor_redblack"]})), 85)
