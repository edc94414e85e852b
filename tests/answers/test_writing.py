"""A written file has the format that its name says, and LaTeX compiles whatever text it holds."""

import shutil
import subprocess
import sys
from pathlib import Path
from random import Random

import pytest

from bench import InputError, report
from bench.analysis.wording import Finding
from bench.analysis.wording.markup import latex_table, latex_text
from tests.processes import write_study

STORE = "results/study.zarr"
NAME = 'the "ε–δ" slab, 5 µm at 20 °C: Łódź, Жук, 熱 🔥 \\end{document} $ % [x]'

needs_pdflatex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")


@pytest.fixture
def store(cli):
    problem = f"Problem({NAME!r}, Rectangle(), source=-1, boundary=Dirichlet(0), quantities={{'Φ': lambda r: r.area}})"
    cli("submit", write_study(f"{problem}, ['direct', 'sor'], 8"), "--workers", 1)
    return STORE


def compile_latex(body, preamble=""):
    """Run pdflatex in the working folder, and require that it sets every character."""
    document = f"\\documentclass{{article}}{preamble}\n\\begin{{document}}\n{body}\n\\end{{document}}\n"
    Path("paper.tex").write_text(document, encoding="ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "paper.tex"]
    run = subprocess.run(command, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-2000:]
    assert "Missing character" not in Path("paper.log").read_text(errors="replace")
    assert Path("paper.pdf").read_bytes().startswith(b"%PDF")


def test_a_file_has_the_format_of_its_name_or_is_refused(cli, store):
    for name in ("x.vtk", "x.nc", "x.xlsx", "x.json", "x.tsv", "x.csv.gz", "x.html"):
        assert ".csv, .md, .tex" in cli("export", store, f"out/{name}", code=2).err
    for name in ("x.pdf", "x.docx", "x.png", "x.csv"):
        refusal = cli("report", store, "--out", f"out/{name}", "--figures", "out", code=2)
        assert ".html, .htm, .md, .tex" in refusal.err
    with pytest.raises(InputError, match='cannot write the format ".pdf"'):
        report.write_report(store, "out/x.pdf")
    assert not Path("out").exists()

    for name, start in (("x.CSV", "problem,"), ("x", "problem,"), ("x.md", "| problem"), ("x.TeX", r"\begin{tabular}")):
        cli("export", store, name)
        assert Path(name).read_text("utf-8-sig").startswith(start)


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ('"a"', r"\texttt{\char34}a\texttt{\char34}"),
        ("ε ≤ 5 µm", r"$\varepsilon$ $\le$ 5 $\mu$m"),
        ("Łódź", r"\L{}\'{o}d\'{z}"),
        ("o\u0308", r"\"{o}"),
        ("10⁻⁶ k₁", r"10\textsuperscript{$-$}\textsuperscript{6} k\textsubscript{1}"),
        ("1½", r"1\,1/2"),
        ("a---b", "a-{}-{}-b"),
        ("熱", "{[}U+71B1{]}"),
        ("＼ｐａｒ", r"\textbackslash{}par"),
    ],
)
def test_latex_keeps_the_meaning_of_a_text(text, latex):
    assert latex_text(text) == latex


@needs_pdflatex
def test_the_findings_and_the_exported_table_compile(cli, store):
    cli("export", store, "tasks.tex")
    cli("report", store, "--out", "findings.tex")
    assert all(r"\varepsilon" in Path(name).read_text() for name in ("tasks.tex", "findings.tex"))
    compile_latex(r"\input{findings.tex} \input{tasks.tex}")


@needs_pdflatex
@pytest.mark.parametrize("preamble", ["", r"\usepackage[T1]{fontenc}"])
def test_every_character_compiles_in_titles_sentences_and_tables(here, preamble):
    # The characters that are written as their code points are all alike to LaTeX, so one stands for them.
    spellings = {latex_text(character): character for character in map(chr, range(sys.maxunicode + 1))}
    characters = ["熱", *(character for spelling, character in spellings.items() if "U+" not in spelling[:5])]
    lines = ["".join(characters[start : start + 20]) for start in range(0, len(characters), 20)]
    findings = [Finding(line, [line], [[line, "k"], *([first, line] for first in line)]) for line in lines]
    findings.append(Finding("A long name", ["熱" * 2000], [["problem"], ["熱" * 2000]]))
    compile_latex("\n".join(finding.latex() for finding in findings), preamble)


@needs_pdflatex
def test_a_long_table_keeps_all_of_its_rows_on_the_pages(here):
    latex = latex_table([["task"] * 10, *([f"row{number}."] + ["8 × 8"] * 9 for number in range(3000))])
    assert all(latex.count(f"row{number}.") == 1 for number in range(3000))
    compile_latex(latex)
    assert r"Overfull \vbox" not in Path("paper.log").read_text(errors="replace")


@needs_pdflatex
def test_wide_tables_keep_every_cell_on_the_page(here):
    random = Random(3)
    words = ["cg(preconditioner=multigrid)", "256 × 256", "false_convergence", "W" * 50, "1.2e-06", "ω ≤ ε", "熱熱熱"]
    words += ["12.3 ms to 15 ms", "the residual stopped falling, and " * 5, "MMM"]
    tables = []
    for columns in (2, 5, 9, 14):
        kinds = [random.sample(words, 2) for _ in range(columns)]
        rows = [[f"group {n // 25}", *(random.choice(kind) for kind in kinds), f"cell{n}."] for n in range(50)]
        tables.append(latex_table([["problem", *(random.choice(words) for _ in kinds), "last"], *rows]))
        assert all(f"cell{n}." in tables[-1] for n in range(50))
    compile_latex("\n".join(tables))
    assert "Overfull" not in Path("paper.log").read_text(errors="replace")
