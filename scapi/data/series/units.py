"""What `unit:` can say."""

import re
from dataclasses import dataclass

from scapi.problem.messages import BadKeyError, nearest, shown

SCALES = {"decimal": 1.0, "percent": 100.0}
_WORDS = {
    ("scale", "decimal"): "decimal decimals fraction",
    ("scale", "percent"): "percent percentage pct %",
    ("kind", "price"): "price prices level levels index",
    ("kind", "log"): "log logs",
    ("kind", "gross"): "gross",
    ("kind", "simple"): "simple",
    ("per", "period"): "period",
    ("per", "daily"): "day daily",
    ("per", "weekly"): "week weekly",
    ("per", "monthly"): "month monthly",
    ("per", "quarterly"): "quarter quarterly",
    ("per", "yearly"): "year yearly annual annum annualized annualised",
}
_MEANINGS = {word: meaning for meaning, words in _WORDS.items() for word in words.split()}
_FILLERS = {"per", "a", "in", "return", "returns", "rate"}
_CHOICES = "Write decimal, percent, price, gross, log or log percent; for a rate, add per period or per year."


@dataclass(frozen=True)
class Unit:
    """None is a part that is left to inference."""

    kind: str | None = None  # simple, log, gross (1.05 for 5%) or price
    scale: str | None = None  # decimal or percent
    per: str | None = None  # period, or a frequency

    def __str__(self) -> str:
        per = {None: None, "period": "per period", "daily": "per day"}.get(self.per, f"per {str(self.per)[:-2]}")
        return " ".join(filter(None, [None if self.kind == "simple" else self.kind, self.scale, per]))


def read_unit(value: object, key: str) -> Unit:
    if value is None:
        return Unit()
    text = value[:200].casefold().replace("per cent", "percent") if isinstance(value, str) else ""
    parts: dict[str, str] = {}
    for word in re.findall(r"%|[^\W_]+", text):
        if word in _FILLERS:
            continue
        if word not in _MEANINGS:
            match = nearest(word, _MEANINGS)
            guess = "Excess returns take `excess: true`. " if word == "excess" else ""
            guess = guess or (f"Did you mean {match!r}? " if match else "")
            raise BadKeyError(key, f"{shown(value)} is not a unit. {guess}{_CHOICES}")
        part, meaning = _MEANINGS[word]
        if parts.setdefault(part, meaning) != meaning:
            raise BadKeyError(key, f"{shown(value)} names two units. {_CHOICES}")
    if not parts or (parts.get("kind") in ("price", "gross") and len(parts) > 1):
        raise BadKeyError(key, f"{shown(value)} is not a unit. {_CHOICES}")
    return Unit(**parts)
