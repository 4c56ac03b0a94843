import csv
import io
import json
import math
import re
import statistics
from dataclasses import replace

import numpy as np
import pytest

import scapi
from scapi.outputs.comparison.comparing import compare
from scapi.outputs.comparison.groups import group_runs, judge, pairs
from scapi.portfolio.result import Certificate
from tests.outputs.comparison.folders import save, shifted, study
from tests.outputs.report.pages import HOSTILE, hostile_problem, unsolved
from tests.problems import one_asset_problem, random_problem
from tests.runs.support import MERTON, small_problem

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """Real runs: three seeds at each of two budgets."""
    folder, results = tmp_path_factory.mktemp("sweep"), {}
    problem = one_asset_problem(4, 3, lower=0, upper=0.5).with_settings(certificate_paths=256)
    for anchors in (32, 512):
        for seed in (1, 2, 3):
            result = scapi.solve(problem, seed=seed, anchors=anchors, steps=8, knots=4, features=4)
            save(results.setdefault(name := f"solver.anchors={anchors}/seed-{seed}", result), folder / name)
    return study(folder, results), list(results.values())


def findings(comparison):
    return [(verdict.outcome, verdict.basis) for verdict in comparison.verdicts]


def test_the_spreads_are_those_of_the_runs(sweep):
    folder, results = sweep
    metrics = compare([folder / "solver.anchors=32"]).metrics()
    rates = [result.certainty_equivalent.estimate for result in results[:3]]
    today = np.vstack([result.policy() for result in results[:3]])
    assert metrics["spread.certainty_equivalent"] == pytest.approx(statistics.stdev(rates))
    assert metrics["spread.weights_today"] == pytest.approx(statistics.stdev(today[:, 0]))

    random = np.random.default_rng(0)
    times = random.uniform(0, 3, 4000)
    states = random.normal(0, np.sqrt(-np.expm1(-0.3 * times)))
    weights = np.array([result.policy(times, states) for result in results[:3]])
    assert metrics["spread.weights"] == pytest.approx(np.sqrt(weights.var(axis=0, ddof=1).mean()), rel=0.25)


def test_a_sweep_is_grouped_and_its_files_agree(sweep):
    comparison = compare([sweep[0]])
    files, metrics = comparison.files(), comparison.metrics()
    assert "6 runs in 2 groups. Settings that differ: solver.anchors." in comparison.text()
    assert (metrics["group_1.seeds"], metrics["group_2.seeds"]) == (3, 3)
    assert json.loads(files["comparison.json"])["metrics"] == metrics
    assert files["comparison.png"].startswith(b"\x89PNG")
    rows = list(csv.DictReader(io.StringIO(files["comparison.csv"].decode())))
    assert [(row["solver.anchors"], row["seed"]) for row in rows] == [(a, s) for a in ("32", "512") for s in "123"]
    assert [float(row["weight.asset_1"]) for row in rows] == [result.policy()[0, 0] for result in sweep[1]]


def test_the_figure_plots_each_error_against_the_budget(sweep):
    comparison = compare([sweep[0]])
    figure = comparison.figure("budgets")
    drawn = {axes.get_title("left"): axes.lines[0].get_xydata() for axes in figure.axes}
    own = np.reshape([result.weight_error for result in sweep[1]], (2, 3)).mean(axis=1)
    spreads = [comparison.metrics()[f"group_{number}.spread.weights"] for number in (1, 2)]
    for title, values in ("Weights: own error estimate", own), ("Weights: spread across seeds", spreads):
        np.testing.assert_allclose(drawn[title], np.column_stack([[32, 512], 100 * np.array(values)]))


def test_a_whole_comparison_of_noise_seldom_raises_any_alarm(sweep):
    """Four groups make six tests, and the first has next to no noise, which is the hardest case."""
    run, random = compare([sweep[0]]).gathered.runs[0], np.random.default_rng(0)

    def alarmed():
        runs = [
            replace(
                run,
                settings={"solver.gain": gain},
                choices=random.normal(0, noise, (1, 1)),
                view=replace(run.view, seed=seed, score=Certificate(random.normal(0, noise), 0, 0, 0)),
            )
            for gain, noise in ((0.1, 0.01), (0.2, 1), (0.3, 1), (0.4, 1))
            for seed in range(3)
        ]
        return any(verdict.outcome == "exceeds_noise" for verdict in judge(pairs(group_runs(runs))))

    assert 0.02 < np.mean([alarmed() for _ in range(800)]) < 0.07


@pytest.mark.parametrize(("shift", "outcome"), [(1, "within_noise"), (3, "cannot_tell"), (20, "exceeds_noise")])
def test_a_difference_is_judged_against_the_seeds(solved, tmp_path, shift, outcome):
    folders = [
        save(
            shifted(solved[0], 1e-3 * (seed + moved), 1e-5 * (seed + moved)),
            tmp_path / f"{gain}-{seed}",
            seed=seed,
            gain=gain,
        )
        for gain, moved in ((1, 0), (0.5, shift))
        for seed in range(3)
    ]
    comparison = compare(folders)
    assert findings(comparison) == [(outcome, "seeds")] * 2
    assert comparison.metrics()["group_2.difference.certainty_equivalent"] == pytest.approx(1e-5 * shift)


def test_with_one_seed_each_it_uses_the_runs_own_errors_and_says_so(sweep, tmp_path):
    folder, results = sweep
    close = compare([folder / "solver.anchors=32/seed-1", folder / "solver.anchors=512/seed-2"])
    assert findings(close) == [("cannot_tell", "own_estimates"), ("cannot_tell", "certificates")]
    assert "One seed gives no spread" in close.text()
    far = compare([folder / "solver.anchors=32/seed-1", save(shifted(results[4], 0.05, 0.01), tmp_path / "far")])
    assert findings(far) == [("exceeds_noise", "own_estimates"), ("exceeds_noise", "certificates")]
    assert "own error estimates" in far.text()


def test_a_repeated_seed_is_no_evidence_of_small_noise(solved, tmp_path):
    comparison = compare([save(solved[0], tmp_path / "a"), save(solved[0], tmp_path / "b"), tmp_path / "a"])
    assert comparison.metrics()["runs"] == 2
    assert "spread.weights" not in comparison.metrics()
    assert "repeating a seed" in comparison.text()


def test_runs_are_compared_by_name_in_what_they_share(solved, tmp_path):
    other = MERTON.replace("[stocks, bonds]", "[gold, stocks]")
    comparison = compare([solved[1], save(scapi.solve(small_problem(other)), tmp_path / "merton")])
    assert comparison.verdicts[0].difference == pytest.approx(abs(solved[0].policy()[0, 0] - 0.25))
    for note in ("on the 1 asset in common", "only today's weights", "The horizons differ"):
        assert note in comparison.text()
    assert json.loads(comparison.files()["comparison.json"])["notes"] == list(comparison.gathered.notes)
    with pytest.raises(scapi.InputError, match="no asset in common"):
        compare([solved[1], save(scapi.solve(random_problem(0, 2, 0)), tmp_path / "strange")])


def test_plans_of_different_lengths_are_compared_over_the_shorter(tmp_path):
    folders = [save(unsolved(random_problem(0, 2, 1, horizon=years)), tmp_path / str(years)) for years in (9, 2)]
    comparison = compare(folders)
    assert "up to year 2" in comparison.text()
    assert comparison.verdicts[0].outcome == "same"


def test_unfinished_runs_of_a_study_are_named_and_skipped(solved, tmp_path):
    folder = study(tmp_path / "study", ["seed-1", "seed-2", "seed-3"])
    with pytest.raises(scapi.InputError, match="has finished"):
        compare([folder])
    save(solved[0], folder / "seed-1", seed=1)
    (save(solved[0], folder / "seed-2", seed=2) / "summary.json").unlink()
    assert f"Skipped, as unfinished: {folder / 'seed-2'}, {folder / 'seed-3'}." in compare([folder]).text()
    with pytest.raises(scapi.InputError, match="seed-2 has no summary"):
        compare([folder / "seed-1", folder / "seed-2"])


def test_runs_without_finite_bounds_or_iterates_give_no_verdict(solved, tmp_path):
    unknown = Certificate(math.nan, -math.inf, math.inf, math.inf)
    failed = save(unsolved(small_problem(), certainty_equivalent=unknown), tmp_path / "failed", anchors=64)
    comparison = compare([solved[1], failed])
    assert [verdict.outcome for verdict in comparison.verdicts] == ["cannot_tell"] * 2
    assert "NOT CONVERGED" in comparison.text()
    assert not re.search(r"\b(nan|inf)\b", comparison.text() + comparison.files()["comparison.csv"].decode())


def test_names_stay_text(tmp_path):
    problem = hostile_problem()
    capped = scapi.Problem(problem.market, problem.investor, replace(problem.constraints, upper={HOSTILE[3]: 0.01}))
    save(unsolved(problem), tmp_path / "=cmd()")
    comparison = compare([(tmp_path / "=cmd()").relative_to(tmp_path), save(unsolved(capped), tmp_path / "b")])
    assert "\x1b" not in comparison.text()
    assert r"=1+1\x1b[31m" in comparison.text()
    assert all(re.fullmatch(r"[a-z0-9_.]+", key) for key in comparison.metrics())
    heading, first, _ = csv.reader(io.StringIO(comparison.files()["comparison.csv"].decode()))
    assert first[1] == "'=cmd()"
    assert all(cell[0].isalpha() for cell in heading)

    figure = comparison.figure("runs")
    assert {"_hidden", HOSTILE[3]} <= {label.get_text() for label in figure.axes[1].get_yticklabels()}
    assert f"constraints.upper.{HOSTILE[3]}=0.01" in figure.legends[0].get_texts()[1].get_text()


def merton_run(folder, index=None, spending=None):
    market = scapi.Market(0.02, [0.04, 0.01], np.diag([0.04, 0.01]), assets=["stocks", "bonds"], relative_to=index)
    return save(scapi.solve(scapi.Problem(market, scapi.Investor(4, 10, spending=spending))), folder)


PRICES = {"name": "=prices $x$", "growth": 0.01, "variance": 0.01, "asset_covariance": [0.004, 0.004]}


@pytest.mark.parametrize("other", [None, PRICES | {"growth": 0.03}], ids=["no L", "another L of the same name"])
def test_certainty_equivalents_against_different_things_are_not_ranked(tmp_path, other):
    comparison = compare([merton_run(tmp_path / "a", other), merton_run(tmp_path / "b", PRICES, {"rate": 0.04})])
    files, text = comparison.files(), " ".join(comparison.text().split())
    assert findings(comparison)[1] == ("not_comparable", "none")
    assert "bp: not comparable, as they are measured against different things" in text
    assert "group_2.difference.certainty_equivalent" not in comparison.metrics()
    assert "cannot be ranked" in json.loads(files["comparison.json"])["notes"][0]
    assert "not comparable" in comparison.figure("runs").axes[0].get_title("left")

    assert "=prices $x$ 4.000%" in text
    label = "relative_to.growth=0.01" if other else "relative_to.name==prices $x$"
    assert f"bonds {label}, spending.rate=0.04 25.000% 30.000% 0.000%" in text  # the liability hedge is (1 − 1/γ)Σ⁻¹c
    first, second = csv.DictReader(io.StringIO(files["comparison.csv"].decode()))
    assert (first["spending"], second["spending"], second["relative_to"]) == ("", "0.04", "'=prices $x$")
    assert [float(row["liability.bonds"]) for row in (first, second)] == pytest.approx([0.3 if other else 0, 0.3])


def test_runs_against_the_same_l_are_ranked_and_say_what_their_rate_means(tmp_path):
    rules = {"discount": 0.03}, {"discount": 0.06}
    comparison = compare([merton_run(tmp_path / str(place), PRICES, rule) for place, rule in enumerate(rules)])
    assert findings(comparison) == [("same", "exact")] * 2
    assert "relative to =prices $x$ at which this investor, spending optimally" in comparison.text()
    assert comparison.metrics()["group_1.mean.spending"] < comparison.metrics()["group_2.mean.spending"]
    run = json.loads(comparison.files()["comparison.json"])["groups"][0]["runs"][0]
    assert (run["relative_to"], run["liability"]) == (PRICES["name"], pytest.approx({"stocks": 0.075, "bonds": 0.3}))


def test_an_l_stays_the_same_thing_when_only_its_covariance_with_the_assets_changes(tmp_path):
    other = PRICES | {"asset_covariance": [0.002, 0.004]}
    comparison = compare([merton_run(tmp_path / "a", PRICES), merton_run(tmp_path / "b", other)])
    assert findings(comparison) == [("exceeds_noise", "exact")] * 2
    assert "a higher CE does not mean a better policy" in comparison.text()
