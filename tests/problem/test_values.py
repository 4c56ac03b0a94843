import pytest

from scapi.problem import parse_number
from tests.problem.builders import refusal


@pytest.mark.parametrize(
    ("text", "number"), [("1e-3", 0.001), ("7%", 0.07), ("1.1 %", 0.011), ("−.5", -0.5), ("010", 10), ("1_000", 1000)]
)
def test_numbers_as_people_write_them(text, number):
    assert parse_number(text) == number


@pytest.mark.parametrize("text", ["", "nan", ".inf", "1e999", "true", "0,05", "5%%", "1:30", "1e9999999999%"])
def test_text_that_is_no_number(text):
    assert repr(text) in refusal(parse_number, text)
