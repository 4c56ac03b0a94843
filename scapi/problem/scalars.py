"""Numbers and names as people write them. A file's scalars are text until one of these functions reads them."""

import math
import re
from decimal import Decimal
from numbers import Integral, Real

from scapi.errors import InputError
from scapi.problem.messages import BadKeyError, digits, shown

NULL_WORDS = frozenset({"", "~", "null", "Null", "NULL"})

_YAML_SPECIAL = re.compile(r"([+-]?)\.(inf|nan)", re.IGNORECASE)
_TYPOGRAPHIC = str.maketrans({"−": "-", "–": "-", "％": "%"})


def parse_number(text: str) -> float:
    """Read a finite number such as `0.05`, `5e-2` or `5%`."""
    number = to_float(text)
    if not math.isfinite(number):
        raise InputError(f"{shown(text)} is not a finite number. Write one such as 0.05, 5e-2 or 5%.")
    return number


def to_float(value: object) -> float:
    """Read text or a number, which may be infinite or NaN. Booleans are not numbers."""
    try:
        if isinstance(value, str):
            return _text_to_float(value)
        if isinstance(value, Real | Decimal) and not isinstance(value, bool):
            return float(value)
        if getattr(value, "shape", None) == () and hasattr(value, "item"):
            return to_float(value.item())
    except (ValueError, ArithmeticError):
        pass
    if isinstance(value, str) and re.fullmatch(r"[+-]?[\d.]*,[\d.,]+\s*%?", value.strip()):
        raise InputError(f"{shown(value)} has a comma. Write decimals with a point, and thousands with no separator.")
    raise InputError(f"{shown(value)} is not a number. Write one such as 0.05, 5e-2 or 5%.")


def _text_to_float(text: str) -> float:
    text = text.translate(_TYPOGRAPHIC).strip()
    if special := _YAML_SPECIAL.fullmatch(text):
        return float(special[1] + special[2])
    if text.endswith("%"):
        # Shifting the decimal point makes 7% the very same float as 0.07, which division does not.
        return float(Decimal(text[:-1].strip()).scaleb(-2))
    return float(text)


def to_integer(value: object) -> int:
    """Read a whole number, also when it is written `1e4`."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    if isinstance(value, str) and re.fullmatch(r"[+-]?\d{1,40}", value.strip()):
        return int(value)  # A float would round a 63-bit seed.
    number = to_float(value)
    if not number.is_integer():
        raise InputError(f"{shown(value)} is not a whole number. Write one such as 512 or 1e4.")
    return int(number)


def is_null(value: object) -> bool:
    return value is None or (isinstance(value, str) and value in NULL_WORDS)


def number_within(value: object, key: str, limits: tuple[float, float], advice: str) -> float:
    try:
        number = to_float(value)
    except InputError as error:
        raise BadKeyError(key, str(error)) from None
    low, high = limits
    if not low <= number <= high:
        raise BadKeyError(key, f"must be between {low:g} and {high:g}, but is {digits(number)}. {advice}")
    return number


def to_name(value: object, key: str) -> str:
    """A name is kept exactly as written. Labels from pandas may be integers or dates."""
    unfit = (
        value is None or isinstance(value, bool | list | dict | set) or (isinstance(value, float) and value != value)
    )
    if unfit or not str(value).strip():
        raise BadKeyError(key, f"{shown(value)} is not a name. Write some text, in quotes if it has punctuation.")
    return str(value)
