"""Tables and pictures as HTML. All text is escaped here."""

import base64
import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from typing import Any

from oed.report.tables import Rows

INK, CHOSEN, GOAL, OTHER = "#4a5560", "#d1492e", "#1f6f9c", "#98a2ad"
_STYLE = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": INK,
    "legend.frameon": False,
    "svg.fonttype": "none",  # the browser has fonts for any name
    "svg.hashsalt": "oed",
    "text.usetex": False,
    "savefig.bbox": "standard",  # marks are laid over the pictures, so nothing may be cropped
}


@contextmanager
def drawing() -> Iterator[None]:
    """The style of all figures."""
    import matplotlib

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|constrained_layout")
        yield


def paragraphs(lines: Iterable[str], kind: str = "") -> str:
    opening = f'<p class="{kind}">' if kind else "<p>"
    return "".join(f"{opening}{escape(line)}</p>\n" for line in lines if line)


def table(rows: Rows, bars: Sequence[float | None] = (), longest: float = 0.0) -> str:
    """A table, with a bar of each of the lengths `bars` at the end of its row."""
    if len(rows) < 2:
        return ""
    longest = max([longest, *(bar or 0 for bar in bars)])
    ends = [
        f'<td class="bar"><span style="width:{100 * max(bar or 0, 0) / longest:.0f}%"></span></td>'
        for bar in (bars if longest > 0 else ())
    ]
    lines = ["".join(f"<th>{escape(cell)}</th>" for cell in rows[0]) + "<th></th>" * bool(ends)]
    for row, end in zip(rows[1:], ends or [""] * len(rows), strict=False):
        lines.append("".join(f"<td>{escape(cell)}</td>" for cell in row) + end)
    body = "".join(f"<tr>{line}</tr>\n" for line in lines)
    return f'<div class="scroll"><table>\n{body}</table></div>\n'


def data_address(figure: Any, raster: bool = False) -> str:
    """A figure as an address that holds it."""
    image = io.BytesIO()
    if raster:
        figure.savefig(image, format="jpeg", dpi=170, pil_kwargs={"quality": 85, "subsampling": 0})
    else:
        figure.savefig(image, format="svg", dpi=170, metadata={"Date": None})
    kind = "jpeg" if raster else "svg+xml"
    return f"data:image/{kind};base64,{base64.b64encode(image.getvalue()).decode()}"


def captioned(body: str, caption: str) -> str:
    return f"<figure>{body}<figcaption>{escape(caption)}</figcaption></figure>\n"


def pictures(drawn: Iterable[tuple[Any, str]]) -> str:
    return "".join(
        captioned(f'<img alt="{escape(caption)}" src="{data_address(figure)}">', caption)
        for figure, caption in drawn
    )


def grid(*cells: str) -> str:
    inside = "".join(cells)
    return inside and f'<div class="grid">{inside}</div>\n'
