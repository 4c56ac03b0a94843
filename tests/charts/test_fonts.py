import matplotlib
import pytest

from scapi.charts import canvas, fonts
from scapi.charts.notebook import new_figure
from tests.charts.reading import texts

pytestmark = pytest.mark.filterwarnings("error")  # matplotlib warns of each letter that it draws as a box

NO_FONT_HAS = "\U0010fffd"


def titled(name):
    figure, (axes,) = new_figure()
    canvas.legend(axes, [(axes.plot([0, 1])[0], figure.name(name, "asset 1"))])
    return texts(figure)


@pytest.mark.parametrize("name", ["Ελλάδα", "Акции", "Société", "_hidden", r"$x^2$ & $\bad{", "US$ 50% #1"])
def test_a_name_is_drawn_as_it_is(name):
    with matplotlib.rc_context({"text.parse_math": True}):
        assert name in titled(name)


@pytest.mark.parametrize("name", ["日本株", "한국", "صندوق", "קרן", "भारत", "หุ้น"])
def test_another_script_is_drawn_or_else_the_figure_says_what_to_install(name):
    drawn = " ".join(titled(name)).replace("\n", " ")
    cure = fonts.remedy(name)
    assert ("asset 1*" in drawn and cure in drawn) if cure else name in drawn
    assert "\\u" not in drawn


def test_a_name_that_no_font_has_is_numbered_and_explained_once(monkeypatch):
    monkeypatch.setattr(fonts, "_candidates", lambda: iter([fonts.DEFAULT_FAMILY]))
    figure, _ = new_figure()
    names = ["stocks", f"a{NO_FONT_HAS}", f"b{NO_FONT_HAS}"]
    assert figure.names(names, "asset") == ["stocks", "asset 2*", "asset 3*"]
    assert sum("cannot be drawn" in text for text in texts(figure)) == 1


def test_an_old_matplotlib_does_not_write_arabic_backwards(monkeypatch):
    monkeypatch.setattr(fonts, "_can_shape", lambda: False)
    assert fonts.legible("صندوق", "asset 1") == "asset 1"
    assert "matplotlib 3.11" in fonts.remedy("صندوق")


def test_control_characters_become_spaces_and_long_names_keep_both_ends():
    figure, _ = new_figure()
    assert figure.name("a\nb\x1bc\u202ed", "") == "a b c d"
    assert figure.name("global equity " * 9 + "fund B", "", 21) == "global equ…ity fund B"
