"""What a reader sees of a figure or of a notebook's view."""

from html.parser import HTMLParser

from matplotlib.text import Text

from scapi.charts.drawing import png

VIEW_TAGS = {"div", "table", "thead", "tbody", "tr", "th", "td", "span", "bdi"}


def texts(figure):
    """Every text of the figure, once it is drawn. Drawing warns of a missing letter, and fails on a bad formula."""
    png(figure, 40)
    return [text.get_text() for text in figure.findobj(Text) if text.get_text() and text.get_visible()]


def panel(figure, title):
    (found,) = (axes for axes in figure.axes if axes.get_title("left").startswith(title))
    return found


class View(HTMLParser):
    """A view's tags, its words, and each table row's cells under the first of them."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.words, self._rows, self._in_cell = set(), "", [], False
        self.feed(html)
        self.rows = {label: cells for label, *cells in self._rows}

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag == "tr":
            self._rows.append([])
        if tag in ("th", "td"):
            self._rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("th", "td")

    def handle_data(self, data):
        self.words += data
        if self._in_cell:
            self._rows[-1][-1] += data
