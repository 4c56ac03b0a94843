import numpy as np
import pandas as pd
import pytest

from scapi.data.series.formula import Formula
from scapi.problem.messages import BadKeyError
from tests.data.series.sources import PRICES, SIGNAL, changed, read, refusal, span

X, Y, NAN = np.array([1.0, 4, 9, 16]), np.array([2.0, 2, 10, 10]), np.nan


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x ** 2 / 4 + 1e-1 * `b/m`", -(X**2) / 4 + 0.1 * Y),
        ("LOG(x) − exp(-yield)", np.log(X) - np.exp(-Y)),
        ("sqrt(abs(-x))", [1, 2, 3, 4]),
        ("min(x, yield, 9.5) + max(x, 5)", [6, 7, 18, 25.5]),
        ("lag(x)", [NAN, 1, 4, 9]),
        ("lag(x, 0)", X),
        ("diff(x, 2)", [NAN, NAN, 8, 12]),
        ("mean(x, 2)", [NAN, 2.5, 6.5, 12.5]),
        ("rolling_sum(lag(x), 2)", [NAN, NAN, 5, 13]),
        ("lag(x) ** 0", [NAN, 1, 1, 1]),
        ("1 / (1 / (x - 4))", [-3, NAN, 5, 12]),
        ("x + 9 ** 9 ** 9 ** 9", [NAN] * 4),
    ],
)
def test_arithmetic(text, expected):
    np.testing.assert_allclose(Formula(text, "f").evaluate({"x": X, "b/m": Y, "yield": Y}).numbers, expected)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "x.real",
        "x[0]",
        "(lambda: x)()",
        "[x for x in x]",
        "x if x else x",
        "x > 1",
        "x # note",
        "x ^ 2",
        "x + 'a'",
        "x + 1j",
        "f'{x}'",
        "log(x, base=2)",
        "log(*x)",
        "log(x, 2)",
        "min(x)",
        "lag(x, -1)",
        "lag(x, 1.5)",
        "lag(x, x)",
        "mean(x, 0)",
        "mean(x)",
        "sum(x, 1000000000)",
        "1 + 2",
        "`x",
        "x\0",
        "x * 1" + "0" * 400,
        "-" * 900 + "x",
        "(" * 400 + "x" + ")" * 400,
        "x" + "+x" * 5000,
    ],
    ids=lambda text: repr(text[:20]),
)
def test_anything_else_is_refused(text):
    with pytest.raises(BadKeyError):
        Formula(text, "f")


def test_a_lag_does_not_step_over_an_absent_month():
    history = read(factors={"file": SIGNAL.drop(SIGNAL.index[5]), "formula": "lag(signal)"}, start="1985-07")
    np.testing.assert_allclose(history.states[:2, 0], SIGNAL.iloc[[3, 6]])


def test_a_failure_inside_the_span_names_its_cell(tmp_path):
    changed(PRICES, (10, 1), -2).to_csv(tmp_path / "levels.csv", index_label="date")
    factors = [{"file": "levels.csv", "formula": "mean(lag(log(oil)), 2)"}]
    message = refusal(tmp_path, factors=factors)
    assert all(part in message for part in ("data.factors[0].formula", "line 12", "Oil", "not a finite number"))
    assert span(read(tmp_path, factors=factors, start="1986-02"))[0] == "1986-02"


def test_a_name_with_punctuation_is_pointed_out():
    frame = pd.DataFrame({"b/m": PRICES["Oil"], "other": SIGNAL})
    assert "Write `b/m`, with the backticks" in refusal(factors={"file": frame, "formula": "log(b/m)"})


def test_returns_from_a_formula():
    history = read(returns={"file": PRICES, "name": "fund", "formula": "(Oil + 0.1) / lag(Oil) - 1"})
    np.testing.assert_allclose(history.returns[:, 0], ((PRICES["Oil"] + 0.1) / PRICES["Oil"].shift() - 1)[1:])
