"""The HTML page that both reports fill: sections of text, tables and charts, all escaped."""

import base64
import contextlib
import io
import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from cbwlc_torch.display.words import figure, printable

STYLE = {
    "text.parse_math": False,  # a dollar sign in a name is a dollar sign
    "svg.fonttype": "none",
    "svg.hashsalt": "cbwlc",
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "legend.frameon": False,
}
LONGEST_LABEL, LONGEST_TICK = 48, 28
LEGEND_WIDTH = 66  # characters


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")  # the browser's fonts draw the text
        yield


class ShownFigure(Figure):
    """A notebook shows it, whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(png := io.BytesIO(), format="png", dpi=120)
        return png.getvalue()


def _tick(value: float, _: object) -> str:
    return figure(value)


@contextlib.contextmanager
def drawing(title: str, x_label: str, height: float = 2.9) -> Iterator[Axes]:
    """The axes of a new figure, in the style of all our charts."""
    with _styled():
        picture = ShownFigure(figsize=(4.9, height), layout="constrained")
        axes = picture.add_subplot(title=label(title), xlabel=label(x_label))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(FuncFormatter(_tick))
        axes.locator_params(axis="x", nbins=5)
        yield axes


@dataclass
class Section:
    """One titled part of an HTML report: text, a table and charts."""

    title: str
    paragraphs: Sequence[str] = ()
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    charts: list[tuple[str, str]] = field(default_factory=list)  # a description, and base64 SVG
    figures: list[Figure] = field(default_factory=list)  # the same charts

    @contextlib.contextmanager
    def chart(self, title: str, x_label: str, height: float = 2.9) -> Iterator[Axes]:
        """Axes to draw on, which then join the section."""
        with drawing(title, x_label, height) as axes:
            yield axes
            self.add(title, axes.figure)

    def add(self, title: str, picture: Any) -> None:
        with _styled():
            svg = io.BytesIO()
            picture.savefig(
                svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
            )
        self.charts.append((title, base64.b64encode(svg.getvalue()).decode()))
        self.figures.append(picture)


def as_pdf(picture: Figure) -> bytes:
    with _styled():
        picture.savefig(pdf := io.BytesIO(), format="pdf", metadata={"CreationDate": None})
    return pdf.getvalue()


def label(text: object, longest: int = LONGEST_LABEL) -> str:
    """Short enough for a chart, with both ends. A legend would skip a leading underscore."""
    shown = printable(text)
    if len(shown) > longest:
        shown = (
            f"{shown[: longest // 3]}\N{HORIZONTAL ELLIPSIS}{shown[longest // 3 + 1 - longest :]}"
        )
    return f" {shown}" if shown.startswith("_") else shown


def labels(texts: Iterable[object], longest: int = LONGEST_LABEL) -> list[str]:
    """The same for several, of which no two may come to look alike.

    >>> labels(["provider/model-a-latest", "provider/model-b-latest"], 12)
    ['…a-latest', '…b-latest']
    """
    whole = list(map(printable, texts))
    shown = [label(text, longest) for text in whole]
    for clash in {text for text in shown if shown.count(text) > 1}:
        places = [place for place, text in enumerate(shown) if text == clash]
        letters = zip(*(whole[place] for place in places), strict=False)
        start = len(list(itertools.takewhile(lambda own: len(set(own)) == 1, letters)))
        for place in places:
            shown[place] = f"\N{HORIZONTAL ELLIPSIS}{whole[place][start:][: longest - 1]}"
    return [
        f"{text} #{shown[: place + 1].count(text)}" if shown.count(text) > 1 else text
        for place, text in enumerate(shown)
    ]


def add_legend(axes: Axes) -> None:
    """Below the chart, in as many columns as fit. The figure grows to make room for it."""
    handles, names = axes.get_legend_handles_labels()
    names = labels(name.removeprefix(" ") for name in names)
    columns = max(1, min(3, LEGEND_WIDTH // (max(map(len, names), default=0) + 8)))
    picture: Any = axes.figure
    picture.legend(handles, names, loc="outside lower left", ncols=columns)
    picture.set_figheight(picture.get_figheight() + 0.19 * (-(-len(names) // columns) - 1))


def render(title: str, subtitle: str, sections: Sequence[Section], is_whole: bool = True) -> str:
    """A whole page; or only its sections, without any style, for a notebook."""
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    if not is_whole:
        source = source[source.index("{% for section") : source.index("</body>")]
        source = f"<div>{source.replace('h2>', 'h4>')}</div>"
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(source).render(title=title, subtitle=subtitle, sections=sections)
