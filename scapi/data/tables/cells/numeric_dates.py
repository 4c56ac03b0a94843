"""Dates written as plain numbers: 202001, 20201, 2020, 20200131, 1871.1, 43861. The whole column says which."""

from datetime import date, timedelta

from scapi.data.tables.cells.spellings import Spelled, tidy

_SERIAL_ZERO, _UNIX_ZERO = date(1899, 12, 30), date(1970, 1, 1)
_NO_DATE = Spelled("day", 2000, 0, 0)


def numeric_dates(texts: list[str]) -> list[Spelled]:
    parts = [tidy(text).replace(",", ".").partition(".") for text in texts]
    wholes = [int(whole) for whole, _, _ in parts]
    fractions = [fraction for _, _, fraction in parts]
    if all(1500 <= whole <= 2200 for whole in wholes):
        return _within_years(wholes, fractions)
    # As serial numbers these are days of 1941 to 1960, which would end in other digits too.
    if all(15000 <= whole <= 22000 for whole in wholes) and _are_quarters(wholes):
        return [Spelled("quarter", whole // 10, 3 * (whole % 10) - 2) for whole in wholes]
    are_months = sum(whole >= 150000 for whole in wholes) > len(wholes) / 2
    return [Spelled("year", whole) if are_months and whole <= 2200 else _alone(whole) for whole in wholes]


def _are_quarters(wholes: list[int]) -> bool:
    """One mistyped quarter must end in an error, not turn the column into serial numbers."""
    return sum(1 <= whole % 10 <= 4 for whole in wholes) >= 0.8 * len(wholes)


def _alone(whole: int) -> Spelled:
    if whole < 100_000:
        day = _SERIAL_ZERO + timedelta(days=whole)
    elif whole < 1_000_000:
        return Spelled("month", whole // 100, whole % 100) if whole >= 150000 else _NO_DATE
    elif whole < 100_000_000:
        return Spelled("day", whole // 10_000, whole // 100 % 100, whole % 100) if whole >= 15000000 else _NO_DATE
    else:
        day = _UNIX_ZERO + timedelta(seconds=whole if whole < 10**10 else whole // 1000)
    return Spelled("day", day.year, day.month, day.day)


def _within_years(years: list[int], fractions: list[str]) -> list[Spelled]:
    shares = [round(float(f"0.{fraction}"), 6) for fraction in fractions]
    if not any(shares):
        return [Spelled("year", year) for year in years]
    if set(shares) <= {0.1, 0.2, 0.3, 0.4} and set(shares) != {0.1}:
        months, is_quarter = [3 * round(10 * share) - 2 for share in shares], True
    elif set(shares) <= {0, 0.25, 0.5, 0.75}:
        months, is_quarter = [round(12 * share) + 1 for share in shares], True
    elif all(abs(24 * share - round(24 * share)) < 0.13 for share in shares) and max(shares) > 0.12:
        months, is_quarter = [round(24 * share) // 2 + 1 for share in shares], False  # a month's start or middle
    elif set(fractions) & set("23456789"):
        months, is_quarter = [int(fraction[:3] or 0) for fraction in fractions], False  # 2020.9, 2020.10
    else:
        months, is_quarter = [round(100 * share) * (round(share, 2) == share) for share in shares], False
    return [Spelled("quarter" if is_quarter else "month", *pair) for pair in zip(years, months, strict=True)]
