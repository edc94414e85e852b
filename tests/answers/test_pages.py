"""The report as a page, and reports and exports of part of a store."""

import csv
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import shapely

import bench
from bench import Dirichlet, Flux, Materials, Problem, Rectangle, Study, problems, report
from bench.problems.description import describe
from bench.problems.sketch import Sketch, sketch
from bench.report.overlays import outlines_from_nodes
from bench.report.sketches import sketch_of
from tests.answers.test_writing import compile_latex, needs_pdflatex

NAME = '<script>alert("x")</script> & $a$'


def plate(radius):
    return Problem(
        NAME,
        Rectangle(x=(0, 2), bodies={"<b>hole": shapely.Point(0.5, 0.5).buffer(radius, 32)}),
        k=Materials(1, [(shapely.box(1, 0, 1.5, 1), 8)]),
        boundary={"x": Dirichlet(0), "y": Flux(0), "<b>hole": Dirichlet(1)},
        quantities={"heat": lambda result: result.flux("x_max")},
    )


@bench.method(name="<i>mine")
def mine(system, tolerance):
    """Dense <u>elimination</u>."""
    return np.linalg.solve(system.matrix.toarray(), system.rhs), 1


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "page.zarr"
    study = Study([plate(0.25), "pipe"], [mine, "multigrid", "jacobi(weight=0.5)"], [8, 16], max_iterations=300)
    study.source = '"""Is <em>mine</em> fast?"""'
    bench.run(study, path, workers=1)
    return path


class Page(HTMLParser):
    """A page's tags in order, its text, and the part of that which comes before the appendix."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.unfolded = [], "", ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "details":
            self.unfolded = self.text

    def handle_data(self, data):
        self.text += data


def test_the_page_opens_with_the_answer_and_keeps_text_as_text(store, here):
    page = Page(report.write_report(store, "page.html"))
    tags = [tag for tag, _ in page.tags]
    assert not {"script", "i", "u", "em", "link", "a"} & set(tags) and tags.count("b") == 1
    addresses = [value for _, attributes in page.tags for key, value in attributes.items() if key.startswith("src")]
    assert addresses and all(address.startswith("data:image/png") for address in addresses)

    order = ["Is <em>mine</em> fast?", "Answer", f"On {NAME} at 16 × 16, <i>mine", "Your method", "Tasks that did not"]
    order += ["<b>hole: Dirichlet(1)", "Dense <u>elimination</u>.", "weight = 0.5"]
    positions = [page.unfolded.index(text) for text in order]
    assert positions == sorted(positions)
    assert "Machines" not in page.unfolded and "open" not in dict(page.tags)["details"]
    sections = " ".join(tag for tag in tags if tag in ("section", "p", "figure", "table")).split("section")[1:]
    assert all(re.fullmatch("( p)*( figure)?( p)?( table)?( p)* ?", section) for section in sections)
    assert tags.count("figure") == tags.count("source") >= 2


def test_a_problem_is_described_and_sketched():
    assert describe(plate(0.25)) == (
        "Rectangle, 0 ≤ x ≤ 2, 0 ≤ y ≤ 1, round <b>hole",
        "∇·(k∇u) = 0, where k is by material (1, 8)",
        "x_min, x_max: Dirichlet(0); y_min, y_max: Flux(0); <b>hole: Dirichlet(1)",
    )
    drawn = Sketch.from_text(sketch(plate(0.25)).as_text())
    lengths = {}
    for line in drawn.lines:
        lengths[line.kind] = lengths.get(line.kind, 0) + shapely.LineString(line.points).length
    assert lengths == pytest.approx({"Dirichlet": 2 + np.pi / 2, "insulated": 4, "interface": 2}, rel=1e-3)
    assert (drawn.k == 8).mean() == 0.25 and np.isnan(drawn.k).mean() == pytest.approx(np.pi / 32, rel=0.01)


def test_the_sketch_follows_the_results_through_an_update_and_back(here):
    def hole():
        return np.isnan(sketch_of(bench.store.load("s.zarr"), NAME).k).mean() * 2 / np.pi

    bench.run(Study(plate(0.2), "direct", 8), "s.zarr", workers=1)
    bench.run(Study(plate(0.4), "direct", 8), "s.zarr", workers=1, update=True)
    assert hole() == pytest.approx(0.4**2, rel=0.02)
    bench.store.restore("s.zarr")
    assert hole() == pytest.approx(0.2**2, rel=0.02)


def test_a_mapped_grid_has_no_false_outlines():
    fields = bench.solve(problems.aerofoil(fitted=True), M=100, N=40).fields_on_all_nodes()
    assert not list(outlines_from_nodes(fields["x"], fields["y"], np.ones(fields["u"].shape)))


def test_a_report_on_part_of_a_store(store, cli):
    cli(
        "report",
        store,
        "--out",
        "part.md",
        "--problem",
        "Pipe",
        "--method",
        "jacobi(weight=.5)",
        "--method",
        "multigrid",
    )
    text = Path("part.md").read_text(encoding="utf-8")
    assert "jacobi" in text and "Of 4 tasks" in text and "mine" not in text and "script" not in text
    refusal = cli("report", store, "--method", "multigird", code=2).err
    assert "--method" in refusal and 'did you mean "multigrid"' in refusal


def test_an_export_of_some_rows_and_columns(store, cli):
    part = ["--problem", "pipe", "--method", "jacobi(weight=0.5)"]
    cli("export", store, "part.csv", *part, "--columns", "M, iterations_run", "--columns", "status")
    with open("part.csv", encoding="utf-8-sig") as file:
        assert list(csv.reader(file))[::2] == [["M", "iterations_run", "status"], ["16", "300", "max_iterations"]]

    cli("export", store, "part.md", "--problem", "pipe", "--columns", "method,grid,iterations,poiseuille")
    rows = [line.strip("| ").split(" | ") for line in Path("part.md").read_text(encoding="utf-8").splitlines()]
    result = bench.solve("pipe", "multigrid", 16)
    assert rows[0] == ["method", "grid", "iterations", "poiseuille"] and len(rows) == 8
    assert ["multigrid", "16 × 16", str(result.iterations), f"{result.poiseuille:.6g}"] in rows
    assert rows[-1] == ["jacobi(weight=0.5)", "16 × 16", r"max\_iterations"]

    for columns, words in (("iteratons", 'did you mean "iterations"'), (",", "names no column")):
        assert words in cli("export", store, "bad.csv", "--columns", columns, code=2).err
    assert not Path("bad.csv").exists()


@needs_pdflatex
def test_no_table_of_a_report_runs_off_the_page(store, cli):
    cli("export", store, "tasks.tex")
    cli("report", store, "--out", "findings.tex")
    compile_latex(r"\input{findings.tex} \input{tasks.tex}")
    assert "Overfull" not in Path("paper.log").read_text(errors="replace")
