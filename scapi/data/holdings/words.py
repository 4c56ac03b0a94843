"""The words of a holdings file: what a row's name stands for, and what a column's heading says that it holds."""

import re
from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto

from scapi.data.tables.assumptions.figures import CASH
from scapi.data.tables.words import folded


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE)


_CODES = "usd|eur|gbp|chf|jpy|cad|aud|nzd|hkd|sgd|sek|nok|dkk|pln|cny|inr|brl|zar"
_CURRENCY = _pattern(rf"(?<![a-z])({_CODES})(?![a-z])|[$€£¥₹₩₽₺]")
_SIGNS = {"€": "EUR", "£": "GBP", "₹": "INR"}

_CASH = _pattern(
    r"((free|net|total|settled|available|uninvested) )?cash( (balance|account|position|sweep|at bank|total))?|"
    rf"cash ({_CODES})|cash (and|&) (cash investments|money market)|liquidity|"
    rf"liquidit(ä|ae?)t|liquidités|kasse|bargeld|barbestand|efectivo|{_CODES}"
)
_TOTAL = _pattern(
    r"((grand|account|portfolio|fund|overall) )?(totals?|sum)"
    r"( (portfolio|account|fund|holdings|wealth|assets|net assets))?( (market )?value)?( \(.*\))?|"
    r"(portfolio|account) value|net (asset value|assets|liquidation( value)?)|nav|wealth|"
    r"summe|gesamt(summe|wert)?|totale|totaal"
)
SUBTOTAL = _pattern(r"\b(sub[- ]?totals?|zwischensumme)\b")
ANY_TOTAL = _pattern(r"\b(totals?|sum|summe)\b")
# A line about the file, whose number is no holding.
REMARK = _pattern(
    r"((as of|as at|generated|exported|printed|downloaded|created|page)\b.*|(source|notes?):.*|# .*|"
    r"((valuation|report) )?(date|datum|time|year|month)|account|(account|portfolio|fund) (id|no\.?|number))"
)
DATED = _pattern(r"((valuation|report|position|holdings?) )?(date|datum|as ?of( date)?|as at|month|period|year)")
SIDE = _pattern(r"side|direction|position( type)?|l ?/ ?s|long ?/ ?short")
TAX_TERM = _pattern(r"\b(term|period|gain)\b")
CURRENCY_HEADING = _pattern(r"(\w+ )?(currency|ccy|währung|devise)")
MINOR_UNIT = _pattern(r"\b(pence|cents|gbx)\b|\(p\)|(?-i:GBp)")

_SCALES = (
    (1e3, _pattern(r"\bthousands?\b|(?<![\d.,])['’]?000s?\b|[$€£(] ?k\b|\b(k ?(usd|eur|gbp)|(usd|eur|gbp) ?k|teur)\b")),
    (1e6, _pattern(r"\b(millions?|mn|mio|mln)\b|[$€£(] ?mm?\b|\b(m ?(usd|eur|gbp)|(usd|eur|gbp) ?mm?)\b")),
    (1e9, _pattern(r"\b(billions?|bn)\b")),
)
_SCALE_REMARK = _pattern(r"\bin (\S+ )?(thousands|millions|billions)\b|\(\D{0,4}000s?\)")


class Content(Enum):
    """What a heading says that its column holds."""

    OTHER = auto()  # a cost, a gain, a target, a code
    PRICE = auto()
    PERCENT = auto()
    WEIGHT = auto()  # in decimals or in percent
    MONEY = auto()
    QUANTITY = auto()
    VALUE = auto()  # usually money, but a word that people also put over weights
    POSITION = auto()  # a number of shares beside a price, and otherwise anything
    AMOUNT = auto()  # anything; so is a column with no heading
    UNKNOWN = auto()


# The first that matches counts: "cost per share" is no price, and "price per share" no quantity.
_HEADINGS = (
    (
        Content.OTHER,
        r"\b(costs?|basis|book|purchase\w*|paid|buy|entry|open\w*|avg|average|acqui\w+|gains?|loss|profit|p ?[&/n] ?l|"
        r"(un)?reali[sz]ed|change|chg|returns?|yield|income|dividends?|accrued|fees?|target|model|benchmark|policy|"
        r"active|drift|min|max|limit|prev\w*|prior|bid|ask|high|low|local|fx|rate|ratio|bps?|duration|multiplier|"
        r"coupon|ytd|perf\w*|id|code|cusip|isin|sedol|permno|ticker|symbol|einstand\w*|kauf\w*)\b|"
        r"^(#|no\.?|nr\.?|row|index|lot|date|year|account( (no\.?|number))?|unnamed: \d+)$",
    ),
    (Content.PERCENT, r"%|\b(per ?cent\w*|pct|prozent)\b"),
    (
        Content.PRICE,
        r"\b(price|px|quote|kurs|preis|prix|cours|precio)\b|\b(per (share|unit)|unit value)|^(last|close|nav)$",
    ),
    (
        Content.WEIGHT,
        r"\b(weight\w*|wgt|wt|alloc\w*|fraction|proportion|gewicht\w*|anteil|poids|peso)\b|^(w|share)$|"
        r"\bshares? of (the )?(wealth|portfolio|total|fund|account|assets|nav)",
    ),
    (Content.MONEY, r"\b(market|mkt|fair|current|position) ?val\w*|\b(mv|money|dollars|euros|(markt|kurs)wert)\b"),
    (Content.QUANTITY, r"\b(shares|quantity|qty|units|nominal|stück\w*|anzahl|menge|quantité|cantidad)\b"),
    (Content.VALUE, r"\b(values?|valuation|balance|worth|wert|valeur|valor|betrag|montant)\b"),
    (Content.POSITION, r"\b(positions?|holdings?|held|bestand)\b"),
    (Content.AMOUNT, r"^$|\b(amounts?|current|today|now|actual|portfolio)\b|\b20\d\d\b|\d+[./-]\d+[./-]\d+"),
)
_VAGUE = (Content.VALUE, Content.POSITION, Content.AMOUNT, Content.UNKNOWN)


def content_of(heading: str) -> Content:
    words = _spaced(heading)
    found = next((content for content, text in _HEADINGS if re.search(text, words, re.IGNORECASE)), Content.UNKNOWN)
    return Content.MONEY if found in _VAGUE and (currency_of(words) or scale_of(words) > 1) else found


def currency_of(text: str) -> str:
    """The currency that a cell or a heading names, as a code where its sign leaves no doubt. It may be empty."""
    found = _CURRENCY.search(text)
    return _SIGNS.get(found[0], found[0].upper()) if found else ""


def scale_of(heading: str, remarks: str = "") -> float:
    """1,000 for money in thousands, and so on, by a column's heading or else by the lines above the table."""
    said = _SCALE_REMARK.search(remarks)
    texts = (_spaced(heading), said[0] if said else "")
    return next((scale for text in texts for scale, pattern in _SCALES if pattern.search(text)), 1.0)


def is_cash(name: str) -> bool:
    name = plain(name)
    return bool(CASH.fullmatch(name) or _CASH.fullmatch(name))


def is_total(name: str) -> bool:
    return bool(_TOTAL.fullmatch(plain(name)))


def plain(name: str) -> str:
    """A label without the brackets, stars and colon around it."""
    name = name.replace("_", " ").strip(" *:")
    return name[1:-1] if name[:1] + name[-1:] in ("()", "[]") else name


def _spaced(heading: str) -> str:
    """`MarketValue` and `market_value` as two words."""
    return re.sub(r"_|(?<=[a-z]{2})(?=[A-Z])", " ", heading).strip()


class AssetNames:
    """Finds a run's asset by its name, whatever the letter case, spacing and punctuation."""

    def __init__(self, assets: Sequence[str]) -> None:
        self.assets = tuple(assets)
        self._spellings = []
        for spell in (str, folded, _without_punctuation):  # a looser spelling counts only if it fits one asset
            counts = Counter(map(spell, assets))
            places = {spell(asset): at for at, asset in enumerate(assets) if spell(asset) and counts[spell(asset)] == 1}
            self._spellings.append((spell, places))

    def find(self, name: str) -> int | None:
        return next((places[key] for spell, places in self._spellings if (key := spell(name)) in places), None)


def _without_punctuation(name: str) -> str:
    """A sign at the end and a mark between digits stay: BBB- is not BBB, and 1-3y is not 13y."""
    return re.sub(r"[_'’*&]|(?<!\d)[./]|[./](?!\d)|(?<!\d)-(?=.)|-(?=\D)", "", folded(name))
