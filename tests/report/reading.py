"""Reading a page or a figure as its reader would."""

from html.parser import HTMLParser


class Page(HTMLParser):
    """`text` is all that can be read, and `tables` has each table's rows of cells by its caption."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.tables = [], "", {}
        self._open = []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        self._open.append(tag)
        if tag == "table":
            self._caption, self._rows = "", []
        elif tag == "tr":
            self._rows.append([])
        elif tag in ("td", "th"):
            self._rows[-1].append("")

    def handle_endtag(self, tag):
        del self._open[len(self._open) - 1 - self._open[::-1].index(tag) :]
        if tag == "table":
            self.tables[self._caption] = self._rows

    def handle_data(self, data):
        if "style" not in self._open:
            self.text += data + " "
        if "caption" in self._open:
            self._caption += data
        elif {"td", "th"} & set(self._open):
            self._rows[-1][-1] += data

    def table(self, words):
        (rows,) = [rows for caption, rows in self.tables.items() if words in caption]
        return rows

    @property
    def figures(self):
        return [attrs["alt"] for tag, attrs in self.tags if tag == "img"]


def beside(ax, line):
    """The text beside one line of a forest plot, by its column's heading."""
    headings = {(text.xy[0], text.xyann): text.get_text() for text in ax.texts if text.xy[1] == -1}
    return {headings[text.xy[0], text.xyann]: text.get_text() for text in ax.texts if text.xy[1] == line}


def ticks(axis):
    """The labels that are drawn."""
    axis.axes.figure.canvas.draw()
    low, high = sorted(axis.get_view_interval())
    places = axis.get_majorticklocs()
    return [text.get_text() for at, text in zip(places, axis.get_ticklabels(), strict=True) if low <= at <= high]
