"""The analyses, on published examples and on synthetic data whose truth is known."""

import numpy as np
import pytest
import xarray as xr

from bench import InputError, analysis
from bench.analysis import gci

SIZES = np.array([16, 32, 64, 128, 256])


def ladder(values, M=SIZES, name="q", **more):
    return xr.Dataset({key: ("M", np.asarray(v)) for key, v in {name: values, **more}.items()}, {"M": M})


@pytest.mark.parametrize(
    ("h", "values", "expected"),
    [
        ([1, 2, 4], [0.97050, 0.96854, 0.96178], ["1.78617", "0.97130", "0.001031"]),  # NASA's tutorial
        (np.array([18000, 8000, 4500]) ** -0.5, [6.063, 5.972, 5.863], ["1.534", "6.1685", "0.02175"]),  # Celik, 2008
    ],
)
def test_published_examples(h, values, expected):
    found = gci(h, values)[:3]
    assert [f"{value:.{len(text) - 2}f}" for value, text in zip(found, expected, strict=True)] == expected


def test_gci_with_unequal_ratios_oscillation_and_no_convergence():
    h = np.array([1, 1.3, 2.9])
    assert gci(h, 5 - 0.01 * h**1.7)[:2] == pytest.approx((1.7, 5))
    assert gci([1, 2, 4], [1.01, 0.96, 1.16]).oscillating
    assert np.isnan(gci([1, 2, 4], [3, 1.5, 1]).order)
    with pytest.raises(InputError, match="finest first"):
        gci([4, 2, 1], [1, 2, 3])


def test_grid_convergence_finds_the_coarsest_grid_that_will_do():
    found = analysis.grid_convergence(ladder(2 + 40 / SIZES**2), "q")
    assert (found.order, found.extrapolated) == (pytest.approx(2), pytest.approx(2))
    assert found.coarsest_M == 64 and found.message == ""
    strict = analysis.grid_convergence(ladder(2 + 40 / SIZES**2), "q", accuracy=1e-5)
    assert not strict.grid_independent and 1414 <= strict.needed_M <= 1600


@pytest.mark.parametrize(
    ("flag", "ds"),
    [
        ("oscillating", ladder(1 + (-1) ** np.arange(5) * 9 / SIZES**2)),
        ("pre_asymptotic", ladder(1 + 1 / SIZES + 3e4 / SIZES**3)),
        ("round_off", ladder(1 + 1e-15 * np.array([1, -2, 3, 0, 1]))),
        ("polluted", ladder(1 + 1 / SIZES**2, residual=[1e-7] * 5, convergence_factor=[0.999] * 5)),
    ],
)
def test_grid_convergence_flags_what_it_cannot_trust(flag, ds):
    found = analysis.grid_convergence(ds, "q")
    assert found[flag] and found.message != ""


def test_only_converged_tasks_count_and_too_few_give_a_message():
    ds = ladder(np.r_[SIZES[:4] ** 3.0, 1], name="time", status=[1, 1, 1, 1, 2])
    assert analysis.power_law(ds, "time").exponent == pytest.approx(3)
    for found in (analysis.power_law(ds.isel(M=[0, 1, 4]), "time"), analysis.grid_convergence(ds.isel(M=[0]), "time")):
        assert "too few grids" in found.message.item() and np.isnan(found.get("exponent", found.get("order")))


def test_power_law_intervals_cover_the_truth_at_their_rate():
    rng, trials = np.random.default_rng(0), 1500
    times = 1e-6 * SIZES**2.7 * np.exp(rng.normal(0, 0.1, (trials, 5)))
    ds = xr.Dataset({"time": (("method", "M"), times)}, {"method": list(map(str, range(trials))), "M": SIZES})
    for confidence in (0.95, 0.7):
        fits = analysis.power_law(ds, "time", confidence)
        assert ((fits.low < 2.7) & (fits.high > 2.7)).mean() == pytest.approx(confidence, abs=0.03)
    assert fits.exponent.mean() == pytest.approx(2.7, abs=0.01)


def test_local_slopes_crossovers_and_work_precision():
    bent = analysis.power_law(ladder(1e4 + SIZES**2.0, name="time"), "time")
    assert not bent.asymptotic and (np.diff(bent.local_exponent[1:]) > 0).all()
    ds = xr.Dataset({"time": (("method", "M"), [SIZES**3.0, 45.0 * SIZES**2])}, {"method": ["a", "b"], "M": SIZES})
    found = analysis.crossovers(ds).squeeze()
    assert (found.faster_below, found.faster_above, found["size"]) == ("a", "b", pytest.approx(45))
    curve = analysis.work_precision(ladder([1, 2, 3, 4, 5], name="time", error_l2=[9, 5, 6, 1, 1]))
    assert curve.efficient.values.tolist() == [True, True, False, True, False]


def young(radius, omega):
    """SOR's iterations for twelve digits, by theory."""
    root = np.sqrt((omega**2 * radius**2 - 4 * (omega - 1)).astype(complex))
    return np.log(1e-12) / np.log(np.abs((omega * radius + root) / 2) ** 2)


def scan(gaps, omega):
    radii = np.sqrt(1 - np.asarray(gaps) ** 2)[:, None]
    return xr.Dataset({"iterations": (("M", "omega"), young(radii, omega))}, {"M": SIZES[: len(radii)], "omega": omega})


def test_the_optimum_is_refined_within_its_uncertainty():
    gaps = np.array([0.31, 0.2, 0.123, 0.07])
    found = analysis.optimal_omega(scan(gaps, np.arange(1.4, 1.99, 0.02)))
    assert (abs(found.omega - 2 / (1 + gaps)) <= found.uncertainty).all() and (found.uncertainty < 0.04).all()
    smooth = np.arange(1.0, 2, 0.1)
    bowl = xr.Dataset({"iterations": ("omega", 50 + 900 * (smooth - 1.43) ** 2)}, {"omega": smooth, "M": 8})
    assert analysis.optimal_omega(bowl).omega == pytest.approx(1.43)
    edge = analysis.optimal_omega(scan([0.01], np.arange(1.4, 1.9, 0.1)))
    assert edge.at_edge.item() and "extend the scan above" in edge.message.item()


def test_the_omega_model_is_recovered_within_its_errors():
    rng, misses = np.random.default_rng(1), []
    for alpha, beta in zip(rng.uniform(0.8, 1.6, 40), rng.uniform(0, 0.02, 40), strict=True):
        fit = analysis.fit_omega_model(scan(alpha * np.sin(np.pi / SIZES) + beta, np.arange(1.4, 1.999, 0.004)))
        misses.append([abs(fit.alpha - alpha) / fit.alpha_error, abs(fit.beta - beta) / fit.beta_error])
        assert fit.alpha_error < 0.03
    assert (np.array(misses) < 2).mean() >= 0.9


def test_the_best_aspect_balances_the_two_errors():
    M = np.array([10, 20, 40, 80, 160])
    errors = np.where(np.multiply.outer(M, M) == 1600, np.add.outer(1 / M**2, 4 / M**2), np.nan)
    found = analysis.best_aspect(xr.Dataset({"error_mean": (("M", "N"), errors)}, {"M": M, "N": M}))
    assert found.aspect == pytest.approx(0.5) and found.low < 0.5 < found.high


def test_compare_tells_change_from_noise():
    def store(times, iterations, cpu):
        spread, ones = [0.01, 0.01, 0.01, 0.5, 0.01], [1] * 5
        return ladder(times, name="time", time_spread=spread, iterations=iterations, status=ones, cpu=[cpu] * 5)

    first = store([1.0] * 5, [9] * 5, "old")
    found = analysis.compare(first, store([1.02, 0.5, 1.5, 1.5, 1], [9, 9, 9, 9, 10], "new"))
    assert found.speed.values.tolist() == ["same", "faster", "slower", "same", "same"]
    assert found.change.values.tolist() == ["", "", "", "", "iterations 9 → 10"]
    assert "hardware differs (old against new)" in found.warnings[0]
    assert not analysis.compare(first, first).warnings
