import pandas as pd

from scapi.charts.notebook import html_view, largest, new_figure
from tests.charts.reading import VIEW_TAGS, View
from tests.runs.support import modules_after


def test_text_stays_text_in_every_part_of_a_view():
    name = "<b onclick='x'>US$ & A$</b>"
    table = pd.DataFrame({name: [name]}, index=pd.Index([name], name=name))
    html = html_view(name, {name: name}, {name: table}, name)
    assert View(html).tags <= VIEW_TAGS
    assert View(html).words.count(name) == 9
    assert html.count("$") == html.count("<span>$</span>")  # a notebook takes two in one text for a formula


def test_a_large_table_is_cut_and_says_so():
    view = View(html_view("", {}, {"": pd.DataFrame("x", range(1000), range(30))}))
    assert (len(view.rows), len(view.rows["0"])) == (21, 12)
    assert "The first 20 of 1,000 rows and 12 of 30 columns." in view.words


def test_a_row_keeps_each_level_of_its_label():
    table = pd.DataFrame({"a": ["x"]}, index=pd.MultiIndex.from_tuples([("日本株", 2)], names=["asset", "seed"]))
    assert View(html_view("", {}, {"": table})).rows == {"asset": ["seed", "a"], "日本株": ["2", "x"]}


def test_the_largest_holdings_count_short_ones_and_keep_their_order():
    assert largest([[0.1, -0.9, 0.0, 0.2], [0.3, 0.0, 0.0, 0.2]], 2) == [0, 1]
    assert largest([[0.1, 0.0, 0.0]], 2) == [0]
    assert largest([[0.1, 0.0]], 2) == [0, 1]


def test_a_figure_shows_itself():
    figure, panels = new_figure(3, 2)
    assert len(panels) == 6
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_result_loads_no_plotting_library_until_it_is_plotted():
    assert not {"matplotlib", "pandas"} & set(modules_after("import scapi; scapi.Result, scapi.Policy"))
