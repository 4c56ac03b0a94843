"""A risk model from the files that vendors send."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import scapi
from scapi.data.tables import read_risk_model

X = np.array([[0.8, 1, -0.5], [1.2, 0, 0.25], [1.0, 0, 1.5]])
F = np.array([[0.0256, 0.002, -0.001], [0.002, 0.01, 0], [-0.001, 0, 0.0016]])
TRUTH = X @ F @ X.T + np.diag([0.09, 0.04, 0.0625])
FUND = """\
market:
  risk_free: 2%
  excess_return: {XOM: 5%, NA: 4%, "0700": 6%}
  covariance: {exposures: exposures.csv, covariance: covariance.csv, specific: specific.csv}
investor: {risk_aversion: 4, horizon: 5}
"""
PLAIN = {
    "exposures": "asset,Market,Energy,Size\nNA,1.2,0,0.25\nXOM,0.8,1,-0.5\n0700,1,0,1.5\n",
    "covariance": ",Market,Energy,Size\nMarket,0.0256,0.002,-0.001\nEnergy,0.002,0.01,0\nSize,-0.001,0,0.0016\n",
    "specific": "asset,specific variance\n0700,0.0625\nNA,0.04\nXOM,0.09\n",
}
LONG = "XOM,Market,0.8\nXOM,Energy,1\nXOM,Size,-0.5\nNA,Size,0.25\nNA,Market,1.2\n0700,Market,1\n0700,Size,1.5\n"
PAIRS = "Market,Market,256\nMarket,Energy,20\nSize,Market,-10\nEnergy,Energy,100\nEnergy,Size,0\nSize,Size,16\n"
PERCENT = "XOM,30\nNA,20\n0700,25\n"


@pytest.fixture
def load(tmp_path):
    def loaded(*changes, **texts):
        for part, text in (PLAIN | texts).items():
            (tmp_path / f"{part}.csv").write_text(text, encoding="utf-8")
        (tmp_path / "fund.yaml").write_text(FUND)
        return scapi.load_problem(tmp_path / "fund.yaml", [f"market.covariance.{each}" for each in changes]).market

    return loaded


def piped(heading, rows):
    lines = "".join(f"{line}|20240131\n" for line in rows.replace(",", "|").splitlines())
    return f"!Model: US equity\n!Run|yesterday\n!{heading}|DataDate\n{lines}[End of File]\n"


@pytest.mark.parametrize(
    ("texts", "changes"),
    [
        ({}, []),
        ({"exposures": "ticker,factor,exposure\n" + LONG + "OTHER,Gold,oops\n"}, []),
        ({"exposures": ",XOM,NA,0700\nSize,-0.5,0.25,1.5\nMarket,0.8,1.2,1\nEnergy,1,0,0\n"}, []),
        ({"exposures": "Exposures\nAs of:,20240131\n\n" + PLAIN["exposures"].replace(",", ";").replace(".", ",")}, []),
        (
            {
                "exposures": ",id,ticker,sector,Size,Energy,Market,cap\n0,7,XOM,oil,-0.5,1,0.8,9\n"
                "1,8,NA,bank,0.25,,1.2,9\n2,9,0700,tech,1.5,,1,9\n"
            },
            ["exposures.blank=0", "exposures.ignore=[cap]"],
        ),
        ({"covariance": "factor,Market,Energy,Size\nMarket,0.0256\nEnergy,0.002,0.01\nSize,-0.001,0,0.0016\n"}, []),
        ({"covariance": ",Market,Energy,Size\nSize,,,0.0016\nMarket,0.0256,0.002,-0.001\nEnergy,,0.01,0\n"}, []),
        ({"specific": "asset,Specific risk\nXOM,30%\nNA,20%\n0700,25%\n"}, ["covariance.unit=decimal"]),
        ({"specific": "risk,asset\n%,\n30,XOM\n20,NA\n25,0700\n"}, ["covariance.unit=decimal"]),
        ({"specific": "asset,total risk,idio vol\nXOM,1,0.3\nNA,1,0.2\n0700,1,0.25\n"}, []),
        (
            {"specific": "asset,x\nXOM,0.15\nNA,0.1\n0700,0.125\n"},
            ["specific.kind=volatility", "specific.periods_per_year=4", "covariance.periods_per_year=1"],
        ),
        ({"specific": "asset,variance (%²)\nXOM,900\nNA,400\n0700,625\n", "covariance": "a,b,cov (%^2)\n" + PAIRS}, []),
        (
            {
                "exposures": piped("Barrid|Factor|Exposure", LONG),
                "covariance": piped("Factor1|Factor2|VarCovar", PAIRS),
                "specific": piped("Barrid|SpecRisk%", PERCENT),
            },
            ["covariance.unit=percent squared"],
        ),
    ],
)
def test_a_layout_gives_the_covariance(load, texts, changes):
    assert_allclose(load(*changes, **texts).covariance, TRUTH, rtol=1e-12)


@pytest.mark.parametrize(
    ("part", "text", "words"),
    [
        ("exposures", PLAIN["exposures"].replace("0700", "700"), "no row for asset '0700'. Is '0700' its '700'?"),
        ("exposures", PLAIN["exposures"] + "XOM,1,1,1\n", "line 5, column 'asset' ('XOM') comes a second time"),
        ("exposures", PLAIN["exposures"].replace(",0,0.25", ",,0.25"), "Set market.covariance.exposures.blank to 0"),
        ("exposures", PLAIN["exposures"].replace("0.25", "0.2x"), "line 2, column 'Size' ('0.2x') is not a number"),
        ("exposures", PLAIN["exposures"].replace("Size", "Sizes"), "Is 'Sizes' its 'Size'?"),
        ("exposures", "asset,Market,Size\nNA,1,0\nXOM,1,0\n0700,1,0\n", "no exposures to the factor 'Energy'"),
        ("exposures", "asset,factor,value\n" + LONG + "NA,Gold,1\n", "the factor 'Gold', which the covariance has not"),
        ("exposures", "asset,factor,value\n" + LONG + "NA,Size,1\n", "('Size') comes a second time for 'NA'"),
        ("exposures", "asset,factor,value\n" + LONG + "NA,Energy,n/a\n", "has no number"),
        ("exposures", "asset,factor,value\n" + LONG.replace("XOM,Size", "xom,Size"), "('xom') seems to mean 'XOM'"),
        (
            "exposures",
            "asset,factor,value\n" + LONG.replace("XOM,Size", ",Size"),
            "line 4, column 'asset' ('') has no name",
        ),
        (
            "exposures",
            "asset,factor,value\n" + LONG.replace("0.8", "about 1"),
            "line 2, column 'value' ('about 1') is not",
        ),
        ("exposures", LONG, "has no row of headings"),
        (
            "covariance",
            "a,b,value\n" + PAIRS,
            "1,600.0% a year. Set market.covariance.covariance.unit to percent squared",
        ),
        (
            "covariance",
            "a,b,value\n" + PAIRS.replace("Energy,Size,0\n", ""),
            "no covariance for the factors 'Size' and",
        ),
        ("covariance", ",Market,Energy,Size\nMarket,1\nEnergy,0.1,1\nSize,0,0,1\n", "as correlations do"),
        ("covariance", PLAIN["covariance"].replace("Energy,0.002", "Energy,0"), "is not symmetric"),
        ("covariance", PLAIN["covariance"].rpartition("Size")[0], "factor 'Size' as a row or a column only"),
        ("specific", "asset,specific\nXOM,0.3\nNA,0.2\n0700,0.25\n", "specific.kind to volatility or variance"),
        ("specific", "asset,risk\n" + PERCENT, "specific.unit to percent, or decimal"),
        ("specific", "asset,risk %\n" + PERCENT, "covariance.csv does not say what it is"),
        ("specific", "asset,variance %\n" + PERCENT, "leaves the unit of its variances in doubt"),
        ("specific", "asset,vol\nXOM,0.02\nNA,0.01\n0700,0.015\n", "periods_per_year to 252 for daily figures"),
        ("specific", "asset,monthly vol\nXOM,0.09\nNA,0.06\n0700,0.07\n", "says monthly"),
        ("specific", "asset,vol\nXOM,0.3\nNA,-0.2\n0700,0.25\n", "a negative volatility for 'NA'"),
        ("specific", "asset,vol\nXOM,0.3\nNA,20%\n0700,25%\n", "has no percent sign, and other cells have one"),
        ("specific", "asset;vol\nXOM;1,300\nNA;1,200\n0700;1,250\n", "specific.decimal"),
        (
            "specific",
            "date,asset,vol\n2024-01,XOM,0.3\n2024-02,NA,0.2\n2024-02,0700,0.2\n",
            "a risk model is of one date",
        ),
    ],
)
def test_doubt_is_refused_by_name(load, part, text, words):
    with pytest.raises(scapi.InputError) as error:
        load(**{part: text})
    assert words in str(error.value)


def test_the_reading_is_told(load, caplog):
    load()
    assert (
        "specific.csv was read as variances, yearly, in decimals: the median specific volatility is 25.0%"
        in caplog.text
    )


def test_python_reads_a_workbook_and_takes_its_names(tmp_path):
    path, assets, factors = tmp_path / "model.xlsx", [10107, 14593, 84788], ["Market", "Energy", "Size"]
    with pd.ExcelWriter(path) as book:
        pd.DataFrame(X, assets, factors).assign(specific_risk=[0.3, 0.2, 0.25]).to_excel(book, sheet_name="assets")
        pd.DataFrame(F, factors, factors).to_excel(book, sheet_name="factors")
    by_asset = {"file": path, "sheet": "assets"}
    market = scapi.Market(0.02, [0.05] * 3, read_risk_model(by_asset, {"file": path, "sheet": 2}, by_asset))
    assert market.assets == ("10107", "14593", "84788")
    assert_allclose(market.covariance, TRUTH)
    with pytest.raises(scapi.InputError, match=r"covariance\.sheet to 'assets' or 'factors'"):
        read_risk_model(by_asset, path, by_asset)
    with pytest.raises(scapi.InputError, match=r"In Python, give what .*read_risk_model"):
        scapi.Market(0.02, [0.05] * 3, {"exposures": path, "covariance": F, "specific": [0.04] * 3})
