"""Files of holdings as people have them, and the ones that must not be guessed at."""

import numpy as np
import openpyxl
import pytest

from scapi.data.holdings import read_holdings
from scapi.errors import InputError

ASSETS = ("us_stocks", "bonds", "gold")
WEIGHTS = [0.6, 0.35, 0]

BROKER = """\
"Positions for account Individual ...123 as of 04:00 PM ET, 2026/12/24"

"Symbol","Description","Qty (Quantity)","Price","Price Change %","Mkt Val (Market Value)","Cost Basis","% of Account",
"US_STOCKS","Index fund, class A","1,000","$400.00","-0.5%","$400,000.00","$310,000.00","40%",
"BONDS","Bond fund","3,500","$100.00","0.1%","$350,000.00","$360,000.00","35%",
"US_STOCKS","Index fund, class A","500","$400.00","-0.5%","$200,000.00","$90,000.00","20%",
"Cash & Cash Investments","--","--","--","--","$50,000.00","--","5%",
"Account Total","--","--","--","-0.3%","$1,000,000.00","$760,000.00","--",

"Prices are delayed, and may be wrong"
"""


@pytest.fixture
def read(tmp_path):
    def read(content, assets=ASSETS, **options):
        path = tmp_path / "held.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_holdings(path, assets, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "asset,weight\nus_stocks,0.6\nbonds,0.35\n",
        "asset,weight\nus_stocks,60\nbonds,35\n",
        "bonds,35%\nUS Stocks,60 %\ngold,0\n",
        "us_stocks,60\nbonds,35\nCASH,5\nTotal,100\n",
        "us_stocks,60%\nbonds,35%\nTotal,95%\n",
        "us_stocks,60%\nbonds,35%\nTotal,100%\n",
        "Anlage;Gewicht (%)\nus-stocks;60,0\nbonds;35,0\nKasse;5,0\nSumme;100,0\n".encode("utf-16"),
        "asset\tallocation\r\nBonds\t.35\r\nus_stocks\t.6\r\n(cash)\t.05\r\n",
        "us_stocks 0.6\nbonds 0.35\n",
        "asset weight\nUS stocks 60\nbonds 35\n",
        "us_stocks: 60%\nbonds: 35%\n",
        "us_stocks=60%, bonds=35%\n",
        "asset,pct\nus_stocks,0.6\nbonds,0.35\ncash,0.05\n",
        "us_stocks = 0,6\nbonds = 0,35\n",
        "| asset | weight |\n|---|---|\n| us_stocks | 60% |\n| bonds | 35% |\n",
        ",0\nus_stocks,0.6\nbonds,0.35\n",
        ",asset,held\n0,us_stocks,0.6\n1,bonds,0.35\n",
        "weight,asset\n0.6,us_stocks\n0.35,bonds\n",
        "asset,target weight,weight\nus_stocks,50%,60%\nbonds,50%,35%\n",
        "us_stocks,bonds,cash\n60,35,5\n",
        "us_stocks bonds\n0.6 0.35\n",
        "Our fund\n\ndate,bonds,us_stocks\n2026-12-24,35%,60%\n",
        ",us_stocks,bonds\n0,0.6,0.35\n",
        "us_stocks,60.000%\nbonds,35.000%\n",
    ],
)
def test_shares_of_wealth(read, content):
    held = read(content)
    np.testing.assert_allclose(held.weights, WEIGHTS)
    assert held.wealth is None


@pytest.mark.parametrize(
    "content",
    [
        BROKER,
        "us_stocks,600000\nbonds,350000\ncash,50000\n",
        'asset,value\nus_stocks,"600,000"\nbonds,"350,000"\ncash,"50,000"\n',
        "asset\tvalue\nus_stocks\t$600,000\nbonds\t$350,000\ncash\t$50,000\n\t$1,000,000\n",
        "Titel;Wert\nus_stocks;600.000,00 €\nbonds;350.000,00 €\nEUR;50.000,00 €\n".encode("cp1252"),
        "asset;value\nus_stocks;600'000\nbonds;350 000\ncash;50'000\n",
        "asset,value ($000)\nus_stocks,600\nbonds,350\ncash,50\n",
        "Holdings in millions\nasset,market value\nus_stocks,0.6\nbonds,0.35\ncash,0.05\n",
        "asset,shares,price\nus_stocks,1500,400\nbonds,3500,100\ngold,0,\ncash,50000,\ntotal,,1000000\n",
        "asset,price,position\nus_stocks,400,1500\nbonds,100,3500\ncash,1,50000\n",
        "asset,shares,price,paid\nus_stocks,1000,400,9\nbonds,3500,100,9\nus_stocks,500,400,7\ncash,,50000,\n",
        ",us_stocks,bonds,cash\nshares,1500,3500,50000\nprice,400,100,1\n",
        "Asset  Shares  Price  Value\nus_stocks  1500  400  600000\nbonds  3500  100  350000\nCash  50000",
        "asset,Market\n,Value\nus_stocks,600000\nbonds,350000\ncash,50000\n",
        "asset,value\nRisky\nus_stocks,600000\nTotal risky,600000\nBonds\nbonds,350000\nSubtotal,350000\ncash,50000\n",
        "asset,value\nus_stocks,600000\nbonds,350000\nTotal,950000\ncash,50000\nGrand total,1000000\n",
        "Account,12345\nasset,value\nTotal,1000000\ncash,50000\nus_stocks,600000\nasset,value\nbonds,350000\n",
        "asset,acquired,term,value\nus_stocks,2020,long,4e5\nus_stocks,2026,short,2e5\nbonds,,,35e4\ncash,,,5e4",
    ],
)
def test_money(read, content):
    held = read(content)
    np.testing.assert_allclose(held.weights, WEIGHTS)
    assert held.wealth == pytest.approx(1e6)


@pytest.mark.parametrize(
    "content",
    [
        'asset,value\nus_stocks,"$1,300.00"\nbonds,($200.00)\ncash,(100.00)\n',
        "asset,side,value\nus_stocks,Long,1300\nbonds,Short,200\ncash,,-100\n",
        "asset,quantity,value\nus_stocks,13,1300\nbonds,-4,200\ncash,,100-\n",
        "us_stocks,130%\nbonds,−20%\n",
        "asset,weight\nus_stocks,1.3\nbonds,-0.2\ncash,-0.1\n",
    ],
)
def test_shorts_and_borrowing(read, content):
    np.testing.assert_allclose(read(content).weights, [1.3, -0.2, 0])


def test_the_notes_say_how_a_file_was_read(read):
    held = read(BROKER)
    np.testing.assert_array_equal(held.prices, [400, 100, np.nan])
    assert held.unlisted == ("gold",)
    assert held.notes == (
        "Read held.csv as money, from column 'Mkt Val (Market Value)'.",
        "Counted as cash: 'Cash & Cash Investments'.",
        "Added up: 2 rows of 'us_stocks'.",
        "Passed over, as no holding: 'Prices are delayed, and may be wrong'.",
        "Not in the file, so held at 0: 'gold'.",
    )
    assert "no row for cash, so none is held" in read("us_stocks,$60\nbonds,$35\n").notes[1]


@pytest.mark.parametrize(
    ("content", "fault", "options", "wealth"),
    [
        ("us_stocks,60\nbonds,35\n", "percent, with 5% of wealth in cash, or money", {"unit": "percent"}, None),
        ("asset,value\nus_stocks,60\nbonds,35\n", "--unit money", {"unit": "money", "wealth": 100}, 100),
        ("asset,%\nus_stocks,0.6\nbonds,0.35\n", "--unit weights or --unit percent", {"unit": "weights"}, None),
        ("us_stocks,60%\nbonds,35\n", "line 2, column 2 ('35') has no percent sign", {"unit": "percent"}, None),
        ("us_stocks,6000\nbonds,3500\ntotal,10000\n", "add up to 9,500. If the rest is cash", {"wealth": 1e4}, 1e4),
        ("NAV,10000\nasset,value\nus_stocks,6000\nbonds,3500\n", "--wealth", {"wealth": 1e4}, 1e4),
        ("asset,value,weight\nus_stocks,600,60%\nbonds,350,35%\n", "cash may be missing", {"wealth": 1e3}, 1e3),
        ("asset,Antall\nus_stocks,600\nbonds,350\ncash,50\n", "money or numbers of shares", {"unit": "money"}, 1e3),
        ("asset,amount,price\nus_stocks,6,10\nbonds,7,5\ncash,5,\n", "--unit shares", {"unit": "shares"}, 100),
        ("asset,qty,price,value\nus_stocks,6,10,60\nbonds,35,100,35\ncash,,,5", "3,500.00", {"unit": "money"}, 100),
        ("us_stocks;1.200\nbonds;700\ncash;100\n", "--decimal", {"decimal": ","}, 2000),
        ("date,us_stocks,bonds\n2026-11-30,.5,.5\n2026-12-24,.6,.35\n", "--column", {"column": "2026-12-24"}, None),
    ],
)
def test_a_doubt_is_an_error_that_its_option_settles(read, content, fault, options, wealth):
    with pytest.raises(InputError) as caught:
        read(content)
    assert fault in str(caught.value)
    held = read(content, **options)
    np.testing.assert_allclose(held.weights, WEIGHTS)
    assert held.wealth == wealth


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        ("us_stock,60%\nbonds,35%\n", "('us_stock') is no asset of this run. Did you mean 'us_stocks'?"),
        ("asset,weight\noil,1%\nbonds,35%\nwine,0%\n", "('oil') is no asset of this run, nor is 'wine'"),
        ("oil,bonds\n5%,35%\n", "line 1, column 1 ('oil') is no asset"),
        ("bonds,25%\nTotal Stock Market,25%\n", "('Total Stock Market') is no asset"),
        ("SPY,60%\nAGG,40%\n", "It has 'SPY' and 'AGG', and the assets are 'us_stocks'"),
        ("asset,weight\nus_stocks,\nbonds,0.35\n", "line 2, column 2 ('') gives no amount for 'us_stocks'. Write 0"),
        ("asset,weight\nus_stocks,sixty\nbonds,0.35\n", "('sixty') gives no amount"),
        ("us_stocks,6O%\nbonds,35%\n", "('6O%') gives no amount"),
        ("asset,value\nus_stocks,about 2026.5\nbonds,350\n", "gives no amount for 'us_stocks'"),
        ("asset,value\noil,about 4250\nbonds,350\n", "('oil') is no asset"),
        ("bonds,3500\nNotes 2030,5000\n", "('Notes 2030') is no asset"),
        ("us_stocks,n/a\nbonds,0.35\n", "gives no amount for 'us_stocks'"),
        ("us_stocks,60%\nbonds\n", "gives no amount for 'bonds'"),
        ("us_stocks,bonds,gold\n0.6,,0.1\n", "gives no amount for 'bonds'"),
        ("us_stocks,6000\ncash,\n", "gives no amount for 'cash'"),
        ("us_stocks,6000\nbonds,-999\ncash,1", "code for a missing one"),
        ("us_stocks,60%\n,35%\n", "has no name"),
        ("us_stocks,60%\nbonds,30%\ncash,5%\n", "add up to 95, and not to 100"),
        ("us_stocks,60\nbonds,30\ncash,5\n", "add up to 95 with cash"),
        ("us_stocks,600\nbonds,350\ncash,50\ntotal,950\n", "add up to 1,000"),
        ("us_stocks,60%\nbonds,35%\ntotal,90%\n", "add up to 95"),
        ("us_stocks,$900\nbonds,-$800\n", "short positions and no cash"),
        ("us_stocks,$900\ncash,-$900\n", "wealth must be above 0"),
        ("us_stocks,$900\nbonds,€800\n", "several currencies"),
        ("asset,currency,value\nus_stocks,USD,900\nbonds,JPY,80000\n", "several currencies"),
        ("asset,value\nus_stocks,600,000\nbonds,350,000\n", "under no heading"),
        ("us_stocks,15,400\nbonds,35,100\n", "Head them"),
        ("us_stocks;1,5\nbonds;2.5\n", "no number with the decimal mark"),
        ("asset,shares\nus_stocks,1500\nbonds,3500\n", "headed `price`"),
        ("asset,shares,price\nus_stocks,15,\nbonds,35,100\n", "gives no price for 'us_stocks'"),
        ("asset,shares,price\nus_stocks,15,0\nbonds,35,100\n", "is no price"),
        ("asset,shares,price\nbonds,15,90\nbonds,35,100\n", "second price for 'bonds'"),
        ("asset,shares,price (GBp)\nbonds,15,90\ncash,35,\n", "not in whole units"),
        ("asset,cost basis\nus_stocks,600\nbonds,350\n", "none headed as holdings"),
        ("date,asset,value\n2026-11-30,bonds,900\n2026-12-24,bonds,950\n", "second date for 'bonds'"),
        ("asset,action,value\nus_stocks,Buy,900\nbonds,Sell,950\n", "is a trade"),
        ("asset,kind,value\nus_stocks,long,900\nbonds,short,950\n", "head its column `side`"),
        ("asset,value\nbonds,900\n\nIncome,paid\nbonds,12\n", "another table"),
        ("us_stocks,60%\nbonds,35%\nTarget\nus_stocks,50%\n", "('Target') is no asset of this run, and seems to begin"),
        ("us_stocks=60% bonds=35%\n", "no asset of this run with a number"),
        ("us_stocks,1e308\nbonds,1e308\n", "too large"),
        ("Cash,50\nasset,value\nus_stocks,600\nbonds,350\n", "cash above the headings"),
        ("", "is empty"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(read, content, fault):
    with pytest.raises(InputError) as caught:
        read(content)
    assert fault in str(caught.value)


@pytest.mark.parametrize(
    ("content", "options", "fault"),
    [
        ("bonds,$90\ncash,$10\n", {"wealth": 200}, "leave --wealth out"),
        ("bonds,90%\n", {"unit": "money"}, "against --unit money"),
        ("bonds,$90\n", {"unit": "percent"}, "against --unit percent"),
        ("bonds,90\n", {"unit": "weights"}, "90 times all wealth in 'bonds'"),
        ("asset,weight\nbonds,0.9\n", {"column": "now"}, "no columns of numbers that are headed 'now'"),
    ],
)
def test_an_option_against_the_file_is_refused(read, content, options, fault):
    with pytest.raises(InputError, match=fault):
        read(content, **options)


def test_names_that_are_nearly_alike_stay_apart(read):
    assets = ("a", "A", "cash", "total", "10107", "BBB")
    held = read("A,10%\na,20%\nCash,30%\ntotal,15%\n10107,5%\n(cash),20%\n", assets)
    np.testing.assert_allclose(held.weights, [0.2, 0.1, 0.3, 0.15, 0.05, 0])
    with pytest.raises(InputError, match="'BBB-'"):
        read("a,10%\nBBB-,20%\n", assets)


def test_shares_are_not_taken_for_money_where_they_have_prices(read):
    assert read("asset,shares,price\nus_stocks,6,10\nbonds,8,5\n", unit="money").wealth == 100


def test_a_portfolio_may_start_from_cash(read):
    held = read("cash,250000\n")
    assert (held.weights.tolist(), held.wealth, held.unlisted) == ([0, 0, 0], 250000, ASSETS)


def test_a_price_comes_from_the_value_unless_the_lots_differ(read):
    held = read("asset,units,value\nus_stocks,4,600\nbonds,2,100\nbonds,10,250\ncash,,50\n")
    np.testing.assert_array_equal(held.prices, [150, np.nan, np.nan])


def test_a_workbook_with_two_sheets_of_holdings_needs_one_named(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "held.xlsx"
    book.active.append(["Read me first"])
    for title, shares in (("November", (0.5, 0.5, 0)), ("December", (0.6, 0.35, 0.05))):
        sheet = book.create_sheet(title)
        for row in (["Our fund"], [], [None, "Asset", "Weight %"]):
            sheet.append(row)
        for name, share in zip(("US stocks", "Bonds", "Cash"), shares, strict=True):
            sheet.append([None, name, share])
    book.save(path)
    with pytest.raises(InputError, match="sheet 'November' and sheet 'December'"):
        read_holdings(path, ASSETS)
    for sheet in ("december", "3"):
        np.testing.assert_allclose(read_holdings(path, ASSETS, sheet=sheet).weights, WEIGHTS)
