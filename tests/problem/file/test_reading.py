import pickle
import subprocess
import sys

import numpy as np
import pytest
import yaml

from scapi.data.loading import load_problem
from scapi.errors import InputError
from scapi.problem import Constraints, Investor, Market, Problem, dump_problem
from scapi.problem.file.examples import example_names, example_text
from tests.problem.builders import FUND, market_arguments, refusal


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(content=FUND, *overrides):
        (tmp_path / "fund.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_problem("fund.yaml", overrides)

    return load


def test_a_file_gives_the_numbers_that_pyyaml_reads(load):
    problem = load()
    for key, value in yaml.safe_load(FUND)["market"].items():
        assert np.array_equal(getattr(problem.market, key), value)
    assert (problem.name, problem.start.tolist(), problem.investor.horizon) == ("fund", [0, 0.01], 10)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends(load, encoding, newline):
    saved = ("# Zürich\n" + FUND).replace("\n", newline).encode(encoding)
    assert dump_problem(load(saved)) == dump_problem(load())


@pytest.mark.parametrize("ticker", ["ON", "NO", "7203", "0700", "1e3", "NULL", "BRK.B", "2024-01-01", "Nestlé", "1_0"])
def test_tickers_are_kept_exactly(load, ticker):
    problem = load(FUND.replace("gold", ticker).replace("upper: 0.6", f"upper: {{{ticker}: 5%}}"))
    assert problem.market.assets[2] == ticker
    assert problem.polyhedron.upper[2] == 0.05
    assert yaml.safe_load(dump_problem(problem))["market"]["assets"][2] == ticker


def test_aliases_and_merges(load):
    shared = "  - &a {name: a, assets: [bonds], max: 0.2}\n  - {<<: *a, name: b}\n"
    assert load(FUND + shared).polyhedron.row_upper.tolist() == [1, 0.7, 0.2, 0.2]


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i}: &a{i} [*a{i - 1}, *a{i - 1}]\n" for i in range(1, 60))
BAD_FILES = {
    "is empty": "# nothing\n",
    "is not a text file": b"PK\x03\x04\x14\x00\x00\x00",
    "expected `market:` and `investor:` blocks": "date,stocks\n2020,1\n",
    "limit of 10,000,000 values": BOMB,
    "nested more than 16 levels": "market: " + "[" * 100_000,
    "has no complete anchor": "market: &a [*a]",
    "is not supported": "market: !!python/tuple [1]",
    "a second document": FUND + "---\n" + FUND,
    "that Markdown puts round code": f"```yaml\n{FUND}```\n",
    "Indent with spaces": FUND.replace("  lower", "\tlower"),
    "line 22: constraints.upper: repeated key, first given on line 18": FUND + "  upper: 1\n",
    "line 3: market.assets: 'Nestl\ufffd' has bytes that are not UTF-8": FUND.replace("gold", "Nestlé").encode(
        "cp1252"
    ),
    "market.covarience: unknown key. Did you mean 'covariance'?": FUND.replace("  covariance", "  covarience"),
    "horizon: unknown key. It belongs under `investor:`": FUND + "horizon: 3\n",
    "investor: '10,5' has a comma": FUND.replace("horizon: 10", "horizon: 10,5"),
    "investor.horizon: is missing": FUND.replace(", horizon: 10", ""),
    "investor.horizon: 'yes' is not a number": FUND.replace("horizon: 10", "horizon: yes"),
    "investor.horizon: must be between": FUND.replace("horizon: 10", "horizon: 1e300"),
    "investor.risk_aversion: must be between": FUND.replace("risk_aversion: 5", "risk_aversion: 0"),
    "investor.start: unknown factor 'pd'": FUND.replace("horizon: 10", "horizon: 10, start: {pd: 1}"),
    "factor 'term' starts at 5": FUND.replace("horizon: 10", "horizon: 10, start: [0, 5]"),
    "market.excess_return: has NaN at asset 'gold'": FUND.replace("0.015", ".nan"),
    "groups[risky].assets: unknown asset 'Gold'. Did you mean 'gold'?": FUND.replace("gold], max", "Gold], max"),
    "market: cannot stand beside `data:`": FUND + "data: {returns: {file: a.csv}}\n",
    "solver.anchors: must be at most 10,000,000,000": FUND + "solver: {anchors: 1e12}",
    "solver.anchors: '10.5' is not a whole number": FUND + "solver: {anchors: 10.5}",
    "solver.backend: 'pytorch' is not one of": FUND + "solver: {backend: pytorch}",
    "solver.device: 'gpu' is not a device": FUND + "solver: {device: gpu}",
    "runs on the CPU only": FUND + "solver: {backend: numba, device: cuda}",
    "field is affine": FUND + "solver: {field: affine, features: 8}",
}


@pytest.mark.parametrize("expected", BAD_FILES)
def test_a_bad_file_is_named_with_its_fault(load, expected):
    message = refusal(load, BAD_FILES[expected])
    assert message.startswith("fund.yaml: ")
    assert expected in message


def places(node, path=()):
    """The path of each key, and of the first item of each list."""
    children = node.items() if isinstance(node, dict) else enumerate(node[:1]) if isinstance(node, list) else ()
    for step, child in children:
        yield ".".join(map(str, (*path, step)))
        yield from places(child, (*path, step))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("junk", ["null", "x", "-1", "1e49", "1e-320", ".inf", "[]", "[[1], 2]", "{}", "{dp: [x]}"])
def test_junk_at_any_key_is_refused_or_gives_a_problem_that_loads_back(load, junk):
    whole = FUND + "  linear: [{name: b, coefficients: [1, 2, 0], min: 1.1}]\nsolver: {seed: 1, field: auto}\n"
    whole = whole.replace("risk_aversion: 5", "risk_aversion: 0.5, start: [0, 0]")
    for place in places(yaml.safe_load(whole)):
        try:
            text = dump_problem(load(whole, f"{place}={junk}"))
        except InputError:
            continue
        assert dump_problem(load(text)) == text, place


def test_finding_the_source(load, tmp_path):
    load()
    assert "Did you mean 'industries'?" in refusal(load_problem, "industry")
    assert "Did you mean 'fund.yaml'?" in refusal(load_problem, "fund.yml")
    assert "is a folder" in refusal(load_problem, tmp_path)
    (tmp_path / "merton").write_text(FUND)
    (tmp_path / "one-factor").mkdir()
    assert load_problem("merton").market.factors == ("dp", "term")
    assert load_problem("one-factor").market.factors == ("signal",)
    with (tmp_path / "huge.yaml").open("wb") as file:
        file.truncate(2**28 + 1)
    assert "larger than the limit" in refusal(load_problem, "huge.yaml")


def test_overrides_reach_any_key_and_keep_the_rest(load):
    problem = load(
        FUND,
        "solver.anchors=1e4",
        f"solver.seed={2**63 - 1}",
        "investor.horizon=30",
        "investor.start.term=2%",
        "constraints.upper.gold=5%",
        "constraints.budget=null",
        "constraints.groups.risky.max=0.5",
        "constraints.groups[0].assets=[bonds, gold]",
    )
    assert (problem.solver.anchors, problem.solver.seed, problem.investor.horizon) == (10_000, 2**63 - 1, 30)
    assert problem.start.tolist() == [0, 0.02]
    assert problem.polyhedron.upper.tolist() == [0.6, 0.6, 0.05]
    assert (problem.polyhedron.rows.tolist(), problem.polyhedron.row_upper.tolist()) == ([[0, 1, 1]], [0.5])


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("solver.anchor=8", "--set solver.anchor=8: solver.anchor: unknown key. Did you mean 'anchors'?"),
        ("anchors=8", "--set anchors=8: anchors: unknown key. It belongs under `solver:`"),
        ("solver.anchors", "--set solver.anchors: expected key=value"),
        ("solver.anchors=", "--set solver.anchors=: the value is missing"),
        ("investor.horizon.x=1", "--set investor.horizon.x=1: 'x' would go inside '10'"),
        ("constraints.groups.7.max=1", "--set constraints.groups.7.max=1: the list has no item '7'"),
        ("constraints.lower=0.5", "fund.yaml with --set constraints.lower=0.5: constraints: no portfolio is feasible"),
    ],
)
def test_a_bad_override_is_blamed(load, override, expected):
    assert refusal(load, FUND, "solver.seed=1", override).startswith(expected)


def test_with_settings_changes_only_the_settings(load):
    problem = load(FUND, "solver.seed=3", "solver.backend=numba")
    changed = pickle.loads(pickle.dumps(problem.with_settings(anchors=1e3)))
    assert (changed.solver.seed, changed.solver.anchors, problem.solver.anchors) == (3, 1000, None)
    assert np.array_equal(changed.polyhedron.rows, problem.polyhedron.rows)
    assert refusal(problem.with_settings, seed=True).startswith("solver.seed: True is not a number")
    assert "runs on the CPU only" in refusal(problem.with_settings, device="cuda:1")


def test_a_dump_loads_back_bit_for_bit(load):
    names = ["a: b", ' "x"\\', "日本\u2028\xa0", "~"]
    constraints = Constraints(
        lower=[-1e-5, None, 0, -1 / 3],
        upper={"~": 0.3},
        budget={},
        groups=[{"name": "null", "assets": names[:3], "max": 2 / 3}],
        linear=[{"coefficients": {"a: b": 1e22}, "min": 1e20}, {"coefficients": np.arange(4) / 7, "max": 1}],
    )
    market = Market(**market_arguments() | {"assets": names})
    problem = Problem(market, Investor(np.pi, 1 / 3, {"f1": 0.1}), constraints, {"tolerance": 1e-5})
    again = load(dump_problem(problem))
    for part in ("market", "polyhedron"):
        for key, value in vars(getattr(problem, part)).items():
            assert np.array_equal(getattr(getattr(again, part), key), value), key
    assert (again.investor.risk_aversion, again.investor.horizon) == (np.pi, 1 / 3)
    assert np.array_equal(again.start, problem.start)
    assert again.solver.model_dump() == problem.solver.model_dump()
    assert yaml.safe_load(dump_problem(problem))["constraints"]["lower"] == [-1e-5, -np.inf, 0, -1 / 3]


@pytest.mark.parametrize("name", example_names())
def test_each_example_loads_by_name_and_as_a_copy(load, name):
    assert dump_problem(load(example_text(name))) == dump_problem(load_problem(name))
    assert example_text(name).startswith(f"# {example_names()[name]}\n")


def test_imports_stay_light():
    script = """
import sys
import scapi.problem.polyhedron
assert not {"scipy", "pydantic", "yaml"} & set(sys.modules)
scapi.problem.load_problem("industries")
assert not {"pandas", "cvxpy", "scipy.optimize", "ray", "mlflow", "torch"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
