"""Draw the documentation's pictures. The README's needs the store of the ω scan, in results/."""

import io
from pathlib import Path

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
scan = bench.store.load("results/omega_scan.zarr")
save("omega_scan", report.omega_curves(scan.sel({"method": ["sor_redblack"]})), 85)
