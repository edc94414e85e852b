"""A report answers its study's question, and its figures claim no more than its text."""

import itertools
import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import to_rgb

import bench
from bench import analysis, problems, report
from bench.analysis.directions import effects
from bench.analysis.wording.screen import screenful
from bench.report import palette
from bench.report.sections import draw, sections
from bench.schema import BUILT_IN
from bench.status import CODES
from bench.store.reader import with_all_dimensions
from tests.answers.test_analysis import ladder
from tests.answers.test_verdicts import solved


def by_title(ds, **options):
    return {finding.title: finding for finding in analysis.findings(ds, **options)}


def figure_of(finding, ds):
    return draw(finding.figure, with_all_dimensions(ds))


def texts_in(figure):
    legends = [*figure.legends, *(axes.get_legend() for axes in figure.axes if axes.get_legend())]
    in_panels = [text for axes in figure.axes for text in (axes.title, *axes.texts, *axes.get_yticklabels())]
    return [text.get_text() for text in (*in_panels, *(text for legend in legends for text in legend.texts))]


# Answers


def test_a_study_of_coefficients_opens_with_them_and_says_nothing_of_cost():
    ds = solved([problems.pipe(shape) for shape in ("square", "circle")], "multigrid", [30, 60, 120], tolerance=1e-10)
    ds = ds.assign_coords(problem_shape=("problem", ["square", "circle"]))
    found = analysis.findings(ds)
    assert [finding.title for finding in found] == ["Grid independence", "Tasks"]
    assert "tends to 0.8832" in found.answer[0] and not re.search("iteration|best at| ms", str(found))


def test_an_error_at_round_off_is_drawn_with_no_order():
    ds = ladder([3e-9, 3.01e-9, 3.5e-9, 2e-9], [16, 32, 64, 128], name="error_l2", iterations=np.full(4, 5))
    figure = report.convergence_curves(ds.assign(residual=ds.error_l2 * 0), "error_l2")
    assert not any("order" in text for text in texts_in(figure)) and "No order is drawn" in figure.caption


def test_a_figure_quotes_a_limit_only_if_the_text_does():
    ds = solved(["mixed_plate"], "multigrid", [11, 21, 51, 101], tolerance=1e-11)
    finding = by_title(ds)["Grid independence"]
    assert "tends to" not in str(finding)
    for figure in (figure_of(finding, ds), report.convergence_curves(ds, "mean_square")):
        assert not any("limit" in text for text in texts_in(figure))
        assert "11 × 11 to 101 × 101, to a tolerance of 1e-11" in figure.caption

    ds = solved("pipe", "multigrid", [16, 32, 64], tolerance=1e-11)
    finding = by_title(ds)["Grid independence"]
    limit = re.search(r"tends to (\S+) ", finding.sentences[0])[1]
    assert f"limit {limit}" in texts_in(figure_of(finding, ds)) and float(limit) == pytest.approx(0.883271, abs=1e-5)


# Scans


@pytest.fixture(scope="module")
def annulus_scan(tmp_path_factory):
    methods = ["sor", "sor(order=ji)", "sor_redblack"]
    study = bench.Study("annulus", methods, [12, 16, 24, 32], [12, 16, 32], np.arange(160, 197) / 100)
    return bench.run(study, tmp_path_factory.mktemp("scan") / "scan.zarr", workers=1)


def test_the_best_omega_is_followed_along_M_and_along_N(annulus_scan):
    ds = annulus_scan
    best = ds.iterations.sel({"method": ["sor", "sor_redblack"]}).idxmin("omega")
    with_M = best.sel(M=32) - best.sel(M=12)
    with_N = best.sel(N=32) - best.sel(N=12)
    sentence = analysis.findings(ds).answer[0]
    assert "depends mainly on M" in sentence
    assert f"from M = 12 to 32 it rises by {with_M.min():.3g} to {with_M.max():.3g}" in sentence
    assert re.search(rf"from N = 12 to 32 it \w+ by .*{with_N.max():.3g}\.", sentence)

    swapped = ds.rename(M="N", N="M")
    assert "depends mainly on N" in analysis.findings(swapped).answer[0]


def test_a_scan_shows_every_grid_each_distinct_method_and_no_single_time(annulus_scan):
    ds = annulus_scan
    found = by_title(ds)
    assert "holds only for N = M" in str(found["The ω model"])
    assert "sor(order=ji) makes the same iterates as sor" in str(found["Best ω"])
    curves = figure_of(found["Best ω"], ds)
    assert [axes.get_title() for axes in curves.axes] == ["sor = sor(order=ji) on annulus", "sor_redblack on annulus"]
    assert len(curves.legends[0].texts) == 12 and "left out" not in curves.caption
    assert "sor = sor(order=ji)" in texts_in(report.omega_model(ds))
    requests = [finding.figure for finding in sections(ds, None, with_solutions=False) if finding.figure]
    assert not any("time" in (*request.variables, *request.file_variables) for request in requests)

    noisy = report.power_laws(ds.assign(time=ds.time + 1), "time")
    assert not any(line.get_linestyle() == "--" for line in noisy.axes[0].lines) and "may be noise" in noisy.caption


def test_grids_that_a_figure_has_no_room_for_are_named():
    ds = solved("pipe", "sor", list(range(4, 14)), omega=[1.1, 1.3, 1.5, 1.7])
    assert "2 of the 10 grids are left out: 6 × 6 and 11 × 11" in report.omega_curves(ds).get_suptitle().replace(
        "\n", " "
    )


def test_a_scan_at_three_tolerances_compares_them():
    tolerances = [1e-2, 1e-4, 1e-8]
    ds = solved("square_laplace", "sor", 24, omega=[*np.arange(150, 196, 2) / 100, 2.1], tolerance=tolerances)
    counts = ds.iterations.squeeze()
    loose, middle, tight = (counts.sel({"tolerance": each}).idxmin().item() for each in tolerances)
    found = by_title(ds)
    assert f"rises: it is {loose:g} at 0.01, {middle:g} at 0.0001 and {tight:g} at 1e-08." in str(
        analysis.findings(ds).answer
    )
    cost = counts.sel({"tolerance": 1e-8, "omega": loose}).item()
    assert f"takes {cost:.0f} iterations to reach 1e-08" in str(found["The best ω and the tolerance"])
    assert {"0.01", "0.0001", "1e-08"} < set(texts_in(figure_of(found["The best ω and the tolerance"], ds)))

    one = report.omega_curves(ds)
    assert (
        "tolerance of 1e-08 (the study's other tolerances are left out)" in one.caption
        and "1e-08" in one.get_suptitle()
    )
    [crosses] = [line for line in one.axes[0].lines if line.get_marker() == "x"]
    assert list(crosses.get_xdata()) == [2.1]


def test_a_skipped_method_has_no_scan():
    ds = solved("double_glazing", ["sor", "cg(preconditioner=ssor)"], 8, omega=[0.8, 1, 1.2, 1.4])
    assert "cg" not in str(by_title(ds)["Best ω"])


# Races

METHODS = ["mine", "multigrid", "fmg", "sor", "jacobi"]


def race(times, spread=1e-5):
    """Return a race from the milliseconds of each method on each problem at M = 64. None stands for a timeout."""
    at_64 = np.array(list(times.values()), float) / 1e3
    sizes = np.array([16, 32, 64])
    time = np.nan_to_num(at_64, nan=1)[..., None] * (sizes / 64) ** 3
    time[np.isnan(at_64), -1] = np.nan
    dims = ("problem", "method", "M")
    blank = np.full(time.shape, np.nan)
    counts = np.where(np.isnan(time), np.nan, sizes * np.arange(2, 7)[:, None])
    variables = {"time": time, "time_spread": time * 0 + spread, "iterations": counts, "iterations_run": counts}
    variables |= dict.fromkeys(["omega_used", "convergence_factor", "error_max", "error_mean", "residual"], blank)
    variables["error_l2"] = time * 0 + 1 / sizes**2
    variables["status"] = np.where(np.isnan(time), CODES["timeout"], CODES["converged"])
    definitions = {"method": dict.fromkeys(METHODS, BUILT_IN) | {"mine": {"code": "1"}}}
    ds = xr.Dataset(
        {name: (dims, values) for name, values in variables.items()},
        {"problem": list(times), "method": METHODS, "M": sizes, "N": 64, "tolerance": 1e-8},
        {"definitions": json.dumps(definitions), "methods_with_omega": "[]"},
    )
    return with_all_dimensions(ds)


TIMES = {
    "a": [40, 10, 11, 300, None],
    "b": [5, 20, 30, 300, 900],
    "c": [None, 10, 30, 90, 900],
    "d": [9, 10, 30, 90, 900],
}


def test_the_users_own_method_comes_first():
    ds = race(TIMES)
    assert analysis.findings(ds).answer[0] == (
        "Against the fastest of the rest on the largest grid that both solve, mine is 4× as fast on b, "
        "takes 4× to 100× as long on 2 of 4 problems, is too close to rank on d and fails on the finer grids of c."
    )
    one = analysis.findings(ds.sel(problem=["a"])).answer[0]
    assert "mine takes 4× as long as multigrid, the fastest of the rest: 40 ms and 128 iterations, against 10 ms" in one
    assert "tie" in texts_in(figure_of(analysis.findings(ds)[0], ds))

    failing = ds.sel(problem=["c"], M=[64])
    assert "mine fails (timeout) on c at 64 × 64, which multigrid solves in 10 ms" in str(
        analysis.findings(failing).answer
    )
    assert "Your method" not in by_title(ds.sel({"method": METHODS[1:]}))


def test_one_unsteady_method_does_not_put_all_between_into_the_lead():
    ds = race({"a": [30, 3, 10, 20, 58]})
    ds["time_spread"] = ds.time_spread.where(ds.method != "jacobi", 0.03)
    assert "multigrid is fastest (3 ms), and fmg takes 3.33× as long." in by_title(ds)["Methods"].sentences[0]


def test_bars_keep_one_grid_and_show_ties_and_failures():
    figure = report.method_bars(race(TIMES))
    assert all(", 64 × " in axes.get_title() for axes in figure.axes)
    assert [text.get_text() for text in figure.axes[0].texts][-1] == "timeout"
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == [
        "multigrid",
        "fmg",
        "mine",
        "sor",
        "jacobi",
    ]
    shaded_rows = [len(axes.patches) - len(axes.containers[0]) for axes in figure.axes]
    assert shaded_rows == [2, 0, 0, 2] and "may be noise" in figure.caption


def test_a_method_keeps_its_colour_and_marker_in_every_figure_and_selection():
    whole = race(TIMES)
    seen = {}
    for ds in (whole, whole.sel({"method": ["sor", "fmg"]})):
        for drawn in (report.power_laws, report.performance_profiles, report.work_precision_curves):
            for line in drawn(ds).axes[0].lines:
                if line.get_label() in METHODS:
                    seen.setdefault(line.get_label(), set()).add((to_rgb(line.get_color()), line.get_marker()))
    assert all(len(styles) == 1 for styles in seen.values())
    style_of = {method: styles.pop() for method, styles in seen.items()}
    assert [len(set(part)) for part in zip(*style_of.values(), strict=True)] == [5, 5]
    axes = report.method_bars(whole).axes[1]
    for bar, label in zip(axes.containers[0], axes.get_yticklabels(), strict=True):
        assert to_rgb(bar.get_facecolor()) == style_of[label.get_text()][0]


# Machado, Oliveira and Fernandes (2009) model protanopia and deuteranopia in another way than the palette does.
DEFICIENCIES = [
    [[0.152286, 1.052583, -0.204868], [0.114503, 0.786281, 0.099216], [-0.003882, -0.048116, 1.051998]],
    [[0.367322, 0.860646, -0.227968], [0.280085, 0.672501, 0.047413], [-0.011820, 0.042940, 0.968881]],
]


def linear(styles):
    colours = np.array([style["color"] for style in styles.values()])
    return np.where(colours <= 0.04045, colours / 12.92, ((colours + 0.055) / 1.055) ** 2.4)


@pytest.mark.parametrize("styled", [palette.distinct_styles, palette.ordered_styles])
def test_every_colour_shows_on_white_and_every_marker_differs(styled):
    styles = styled(range(20))
    assert (1.05 / (linear(styles) @ [0.2126, 0.7152, 0.0722] + 0.05) >= 3).all()
    assert len({style["marker"] for style in styles.values()}) == 20


@pytest.mark.parametrize("vision", [np.eye(3), *DEFICIENCIES])
def test_ten_methods_differ_to_colour_blind_readers(vision):
    """In CIELAB, a distance of 2.3 is just noticeable, and one of 10 is seen at a glance."""
    seen = (linear(palette.distinct_styles(range(10))) @ np.transpose(vision)).clip(0, 1)
    xyz = seen @ np.transpose([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])
    xyz /= [0.9505, 1, 1.089]
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116).T
    lab = np.column_stack([116 * y - 16, 500 * (x - y), 200 * (y - z)])
    assert min(np.linalg.norm(first - second) for first, second in itertools.combinations(lab, 2)) > 10


def test_the_terminal_gets_about_a_screen():
    ds = race({f"problem_{k}": [40, 10, 11, 300, None] for k in range(11)})
    found = analysis.findings(ds)
    lines = screenful(found, [])
    assert len(str(found).splitlines()) > 100 and len(lines) < 50
    assert lines[1:3] == ["Answer", f"  {found.answer[0]}"] and '"Growth of cost"' in lines[-1]


def test_a_switch_is_written_as_true_or_false(here):
    ds = bench.run(bench.Study("pipe", ["line_sor", "line_sor(zebra=True)"], 8), "s.zarr", workers=1)
    assert "zebra = False" in str(analysis.findings(ds)) and "zebra = 1" not in str(analysis.findings(ds))


def test_the_legend_of_a_problem_map_covers_nothing():
    figure = report.problem_map("random_medium", 16)
    figure.draw_without_rendering()
    panels = [axes for outer in figure.axes for axes in (outer, *outer.child_axes)]
    assert len(panels) == 3
    assert not any(figure.legends[0].get_window_extent().overlaps(axes.get_tightbbox()) for axes in panels)


def test_gaps_in_the_grids_do_not_decide_which_direction_matters():
    sizes = [8, 16, 32, 64]
    symmetric = pd.DataFrame(np.hypot.outer(sizes, sizes), sizes, sizes)
    assert effects(symmetric).is_whole and effects(symmetric).main_direction == ""
    found = effects(symmetric.where(np.greater_equal.outer(sizes, sizes)))
    assert not found.is_whole and found.of_N.last <= found.of_M.first
    assert list(found.of_M.others[[0, -1]]) == [found.of_N.first, found.of_N.last]
    assert effects(symmetric.where(np.eye(4, dtype=bool))) is None


def test_no_shape_of_grid_is_best_where_the_scheme_is_exact():
    grids = [(8, 32), (11, 23), (16, 16), (23, 11), (32, 8)]
    text = str(analysis.findings(solved(["quadratic", "annulus"], "direct", grids=grids)))
    assert "annulus has its least mean error" in text and "quadratic has its least" not in text


def test_a_failure_on_the_finest_grid_stays_in_a_sweep():
    ds = race({f"p(e={e})": [40, 10, 11, 300 if e == 1 else None, 900] for e in (1, 2, 3)})
    finding = by_title(ds.assign_coords(problem_e=("problem", [1.0, 2, 3])))["The cost and the problem's parameters"]
    assert "at 64 × 64, sor takes 320 iterations at e = 1. It fails at e = 2 and e = 3." in str(finding)
    assert "Crosses" in figure_of(finding, ds).caption


def test_an_optimum_at_the_edge_is_a_bound_and_has_no_trend():
    ds = solved("pipe", "sor", 16, omega=[1.1, 1.2, 1.3], tolerance=[1e-4, 1e-8])
    found = by_title(ds)
    assert found["Best ω"].table[1][3] == "≥ 1.3" and "cannot be followed" in str(found["The best ω and the tolerance"])


def test_figures_take_datasets_that_are_masked_or_lack_variables(annulus_scan):
    ds = race(TIMES).sel(problem=["a"])
    for part in (ds.where(ds.status == 1), ds[["time"]], ds[["status", "iterations", "time"]]):
        assert [bar.get_width() for bar in report.method_bars(part).axes[0].containers[0]][:2] == [0.01, 0.011]
    assert analysis.findings(ds.drop_vars("time")).answer
    scan = annulus_scan.sel(M=[12], N=[12])
    for part in (scan.where(scan.omega < 1.95), scan[["iterations"]]):
        assert min(report.omega_curves(part).axes[0].lines[0].get_ydata()) == scan.iterations[0, 0].min()


def test_a_sweep_on_many_problems_is_summed_up():
    ds = race({f"p{k}": [40, 10, 11, 300, 900] for k in range(6)}).drop_attrs(deep=False)
    labels = [f"relax(weight={weight})" for weight in range(5)]
    ds = ds.assign_coords(method=labels, method_weight=("method", np.arange(5.0)))
    ds["iterations"] = ds.iterations.where((ds.problem != "p0") | (ds.method != labels[3]), 2)
    assert analysis.findings(ds).answer[0] == "relax takes its fewest iterations at weight = 0 on 5 of 6 problems."


def test_theory_is_set_beside_converged_cycles_only():
    def compared(*methods, **options):
        ds = solved("square_laplace", ["sor", *methods], 16, **options)
        return [row[1] for row in by_title(ds)["Theory"].table[1:]]

    assert compared("jacobi") == ["sor", "jacobi"]
    assert compared("jacobi", max_iterations=100) == ["sor"]
    assert compared("fmg", tolerance=1e-12) == ["sor", "fmg"]
    assert compared("fmg(cycles=1)", tolerance=1e-3) == ["sor"]
