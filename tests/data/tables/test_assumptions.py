"""One table of assumptions in the layouts that consultants publish, and the tables that must not be guessed at."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from scapi.data.tables import read_assumptions
from scapi.problem import Investor, Problem
from tests.problem.builders import FUND, loaded, refusal

NAMES = ("Stocks", "Bonds", "Gold")
RETURNS, VOLATILITY = np.array([0.075, 0.04, 0.05]), np.array([0.17, 0.05, 0.15])
CORRELATION = np.array([[1, 0.2, 0.1], [0.2, 1, -0.3], [0.1, -0.3, 1]])
PLAIN = """\
Asset class,Expected return,Volatility,Stocks,Bonds,Gold
Stocks,7.5%,17%,1,0.2,0.1
Bonds,4%,5%,0.2,1,-0.3
Gold,5%,15%,0.1,-0.3,1
Cash,3%,0.5%,,,
"""
FIGURES = "Asset,Return,Risk\nStocks,7.5,17\nBonds,4,5\nGold,5,15\nCash,3,0\n"
LAYOUTS = {
    "plain": PLAIN,
    "semicolons": PLAIN.replace(",", ";").replace(".", ","),
    "tabs": PLAIN.replace(",", "\t"),
    "markdown": "".join(f"| {line.replace(',', ' | ')} |\n" for line in PLAIN.splitlines()),
    "pasted": "Asset class   Expected return   Volatility\nStocks 7.5% 17.0% 1.00\nBonds 4.0% 5.0% 0.20 1.00\n"
    "Gold 5.0% 15.0% 0.10 -0.30 1.00\nCash 3.0% 0.5%\n",
    "titles, both kinds and numbered columns": """\
Acme Advisors: expected returns and risk
As of September 30, 2025

#,Asset class,Compound Return 2026 (%),Arithmetic Return 2026 (%),Annualized Volatility (%),Compound 2025,1,2,3,4,5
1,U.S. Inflation,2.5,2.5,1.5,2.4,1.00
2,U.S. Cash,3.0,3.0,0.6,3.1,0.05,1.00
,EQUITY
3,Stocks*,6.2,7.5,17.0,6.0,0.00,0.00,1.00

4,Bonds (1),3.9,4.0,5.0,3.5,-0.20,0.10,0.20,1.00
5,Gold†,4.0,5.0,15.0,4.1,0.10,0.00,0.10,(0.30),1.00

* Large companies, net of fees, in USD
Source: Acme, 2025
""",
    "upper triangle in hundreds": """\
,Return,Std. Dev.,(1),(2),(3),(4)
(1) Stocks,0.075,0.17,100,20,10,0
(2) Bonds,0.04,0.05,,100,-30,0
(3) Gold,0.05,0.15,,,100,0
(4) Cash equivalents,0.03,0,,,,100
""",
    "two rows of headings, groups and abbreviations": """\
,,Expected return,,,,Correlations,,
Group,Asset,Geometric,Arithmetic,Standard deviation,Sharpe ratio,EQ,FI,AU
Growth,Stocks,6.2%,7.5%,17%,0.26,1,,
Defensive,Bonds,3.9%,4%,5%,0.2,0.2,1,
,Gold,4%,5%,15%,0.13,0.1,-0.3,1
,T-bills,3%,,1%,,,,
""",
    "columns in another order": "name,volatility,expected_return,GOLD,stocks,bonds\n"
    "Stocks,.17,.075,.1,1,.2\nBonds,.05,.04,-.3,.2,1\nGold,.15,.05,1,.1,-.3\ncash,,.03\n",
    "no diagonal": ",Return,Vol,Stocks,Bonds,Gold\nStocks,7.5,17,-\nBonds,4,5,0.2,-\nGold,5,15,0.1,-0.3,-\nCash,3,0\n",
    "numbered, with no diagonal": ",Return,Vol,1,2\nStocks,7.5,17\nBonds,4,5,0.2\nGold,5,15,0.1,-0.3\nCash,3,0\n",
    "rows known by their numbers": FIGURES + "\n,1,2,3,4\n1,1\n2,0.2,1\n3,0.1,-0.3,1\n4,0,0,0,1\n",
    "a volatility of 1 on the diagonal": ",Return,Vol\nCash,3,1\nStocks,7.5,17,1\nBonds,4,5,.2,1\nGold,5,15,.1,-.3,1\n",
    "a title with a comma": "Our returns, next ten years\n" + PLAIN.replace("Volatility", "Historical volatility"),
    "a total": PLAIN + "Total portfolio,5.8%,10%,1.3,0.9,0.8\n",
    "an expected beside a compound return": ",Compound,Expected return,Vol\nStocks,6.2,7.5,17,1\n"
    "Bonds,3.9,4,5,.2,1\nGold,4,5,15,.1,-.3,1\nCash,3,3,0\n",
    "stacked": FIGURES + "\nCorrelations\n,Gold,Stocks,Bonds\nGold,1\nStocks,0.1,1\nBonds,-0.3,0.2,1\n",
    "stacked and numbered": FIGURES + "\nCorrelation,1,2,3\n1 Stocks,1\n2 Bonds,0.2,1\n3 Gold,0.1,-0.3,1\n",
    "correlations first": ",Stocks,Bonds,Gold\nStocks,1,0.2,0.1\nBonds,,1,-0.3\nGold,,,1\n\n" + FIGURES,
    "side by side in two orders": "Asset,Return,Risk,,,Gold,Stocks,Bonds\nStocks,7.5,17,,Gold,1\n"
    "Bonds,4,5,,Stocks,0.1,1\nGold,5,15,,Bonds,-0.3,0.2,1\nCash,3,0\n",
    "labels on the diagonal": "Asset,Arithmetic,Volatility,Stocks\nStocks,7.5,17,1.00,Bonds\n"
    "Bonds,4,5,0.20,1.00,Gold\nGold,5,15,0.10,-0.30,1.00\nCash,3,0.5\n",
    "sections that repeat the headings": "Equity,Return,Risk\nStocks,7.5,17,1\nOther,Return,Risk\n"
    "Bonds,4,5,.2,1\nGold,5,15,.1,-.3,1\nCash,3,0\n",
    "names across the top": ",Stocks,Bonds,Gold,Cash\nExpected return,7.5%,4%,5%,3%\nVolatility,17%,5%,15%,0%\n"
    "Stocks,1,0.2,0.1\nBonds,0.2,1,-0.3\nGold,0.1,-0.3,1\n",
    "a sign in the first row only": PLAIN.replace("4%,5%", "4,5").replace("5%,15%", "5,15"),
}


def market_of(source, **choices):
    return Problem(None, Investor(5, 10), assumptions={"file": read_assumptions(source, **choices)}).market


def written(folder, text):
    (folder / "table.csv").write_text(text, encoding="utf-8")
    return folder / "table.csv"


def workbook(folder, **sheets):
    """Numbers and percents are stored as numbers, as a spreadsheet does."""

    def stored(cell):
        try:
            return float(cell.removesuffix("%")) / (100 if "%" in cell else 1)
        except ValueError:
            return cell or None

    book = openpyxl.Workbook()
    book.active.append(["Important information, as of", 2025])
    for name, text in sheets.items():
        sheet = book.create_sheet(name)
        for line in text.splitlines():
            sheet.append([None, *map(stored, line.split(","))])
    book.save(folder / "table.xlsx")
    return folder / "table.xlsx"


def assert_is_the_table(market, extra=0.0):
    assert market.assets == NAMES
    assert market.risk_free == pytest.approx(np.log(1.03), abs=1e-15)
    np.testing.assert_allclose(market.risk_free + market.excess_return, np.log1p(RETURNS) + extra, rtol=1e-13)
    np.testing.assert_allclose(market.covariance, CORRELATION * np.outer(VOLATILITY, VOLATILITY), rtol=1e-13)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_market(tmp_path, layout):
    assert_is_the_table(market_of(written(tmp_path, LAYOUTS[layout])))
    if layout not in ("semicolons", "tabs", "markdown", "pasted", "a sign in the first row only"):
        assert_is_the_table(market_of(workbook(tmp_path, USD=LAYOUTS[layout])))


def test_a_dataframe_is_read_as_a_file_is():
    frame = pd.DataFrame(np.c_[RETURNS, VOLATILITY, CORRELATION], NAMES, ["mean", "std", *NAMES])
    frame.loc["Cash", "mean"] = 0.03
    assert_is_the_table(market_of(frame))


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace("Expected return", "10-year geometric"),
        PLAIN.replace("Expected return", "Annualized return"),
        PLAIN + "\nAll returns are compound.\n",
    ],
)
def test_a_heading_or_a_footnote_makes_the_returns_compound(tmp_path, text, caplog):
    assert_is_the_table(market_of(written(tmp_path, text)), VOLATILITY**2 / 2)
    assert "compound returns from column" in caplog.text


def test_a_return_of_another_horizon_is_not_taken_for_the_arithmetic_one(tmp_path, caplog):
    text = (
        "Real returns\n,10-year compound (%),30-year return (%),Vol\nBonds,0.1,2,5,1\nStocks,4,6,17,0,1\nCash,-0.4,1,0"
    )
    market = market_of(written(tmp_path, text))
    np.testing.assert_allclose(
        market.risk_free + market.excess_return, np.log([1.001, 1.04]) + np.square([0.05, 0.17]) / 2
    )
    assert "It speaks of 'Real returns'" in caplog.text


def test_a_blank_arithmetic_return_falls_back_on_the_compound_one(tmp_path, caplog):
    text = LAYOUTS["an expected beside a compound return"].replace("Gold,4,5", "Gold,5,")
    assert_is_the_table(market_of(written(tmp_path, text)), [0, 0, 0.15**2 / 2])
    assert "The compound return was taken for asset 'Gold'" in caplog.text


def test_sheets_are_joined_and_a_choice_among_them_is_the_users(tmp_path):
    matrix = ",Stocks,Bonds,Gold\nStocks,1\nBonds,0.2,1\nGold,0.1,-0.3,1\n"
    assert_is_the_table(market_of(workbook(tmp_path, Returns=FIGURES, Correlations=matrix)))
    path = workbook(tmp_path, EUR=FIGURES.replace("7.5", "6"), USD=FIGURES, Correlations=matrix)
    assert "sheet 'EUR' and sheet 'USD'. Set assumptions.file.sheet" in refusal(market_of, path)
    assert_is_the_table(market_of(path, sheet="usd"))


def test_a_choice_of_horizon_is_the_users(tmp_path):
    written(tmp_path, ",Expected return,,Risk\n,10-year,30-year,\nstocks,7,8,17\nbonds,4,5,5\n")
    text = FUND + "assumptions: {file: table.csv}"
    choices = "Set assumptions.file.expected_return to 'Expected return 10-year' or 'Expected return 30-year'"
    assert choices in refusal(loaded, tmp_path, text)
    market = loaded(tmp_path, text, "assumptions.file.expected_return=30-year").market
    assert market.risk_free + market.excess_return[0] == pytest.approx(np.log(1.08))


def test_over_a_market_the_rows_that_do_not_match_are_named(tmp_path, caplog):
    written(tmp_path, PLAIN.replace("Gold", "Timber").replace("Stocks", "STOCKS"))
    market = loaded(tmp_path, FUND + "assumptions: {file: table.csv}").market
    np.testing.assert_allclose(np.diag(market.covariance) ** 0.5, [0.17, 0.05, 0.15])
    assert market.excess_return[2] == 0.015
    assert "not in the market: 'Timber'. It has no row for asset 'gold'" in caplog.text


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "is empty"),
        ("Date,Stocks\n2020-01-31,0.02\n2020-02-29,0.01\n", "has no table of assumptions"),
        (PLAIN.replace("4%,", "about 4,"), "line 3, column 2 ('about 4') is not a number"),
        (PLAIN.replace("7.5%,17%", "7,5,17"), "line 2"),
        (PLAIN.replace("0.2,1,-0.3", "0.2,1,?").replace("0.1,-0.3", "0.1,"), "('?') is not a number"),
        (PLAIN.replace("-0.3", ""), "no correlation for assets 'bonds' and 'gold'"),
        (PLAIN.replace("0.2,1,", "0.2,0.9,"), "with itself is 0.9"),
        (PLAIN.replace("0.2,1,", "0.5,1,"), "is not symmetric"),
        (PLAIN.replace("Stocks,Bonds,Gold", "1,2,3").replace("0.2,1,", "0.2,0.9,"), "with itself is 0.9"),
        (PLAIN.replace("Stocks,Bonds,Gold", "S,B,G").replace("-0.3,1", "-0.3,0.9"), "no correlation for assets"),
        (PLAIN.replace("Stocks,Bonds,Gold", "Bonds,Stocks,G"), "under another asset's name"),
        (FIGURES + ",Stocks,Bonds,Gold\nStocks,1\nBonds,0.2,1\nGold,-0.3,1\n", "its row is not shifted"),
        (PLAIN + "Bonds,3%,6%\n", "two rows for 'Bonds'"),
        (PLAIN + "Money market,2%,1%\n", "cash rows 'Cash' and 'Money market'. Set assumptions.cash"),
        (PLAIN + "Volatility is of the geometric and the arithmetic returns.\n", "may be either"),
        (PLAIN.replace("Expected return", "Real return"), "no column of total returns"),
        (PLAIN.replace("Expected return", "Risk premium"), "no column of total returns"),
        (PLAIN.replace("Volatility", "Spread"), "Set assumptions.file.volatility"),
        (PLAIN.replace("Expected return,Volatility", "A,B"), "under no heading such as"),
        (PLAIN.replace("Gold,5%", ",5%"), "has no asset's name"),
        (FIGURES.replace("4,5", "0.04,5"), "may be a decimal or in percent"),
        ("Asset,Return,Risk\nStocks,7,0.17\nBonds,0.04,0.05\nGold,0.05,0.15\n", "('7'): 7 means 700%"),
        ("Asset,Return,Risk\nStocks,0.07,17\nBonds,0.04,5\n", "another column is in percent"),
        (FIGURES + "\nCorrelations\n,1,2\n1,0.2\n2,0.1,-0.3\n", "table.csv"),
        (FIGURES + "\n,Stocks,Bonds\nStocks,0.0289\nBonds,0.0017,0.0025\n", "with itself is 0.0289"),
        ("Asset,Return,Risk\nEquities,7,17\n", "has none of the assets 'stocks', 'bonds' and 'gold'"),
    ],
    ids=lambda value: value[:30] if "\n" not in value else "",
)
def test_what_could_be_misread_is_refused(tmp_path, text, words):
    written(tmp_path, text)
    message = refusal(loaded, tmp_path, FUND + "assumptions: {file: table.csv}")
    assert "assumptions.file: " in message
    assert words in message
