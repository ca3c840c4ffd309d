"""What the demos share: one style, a folder under figures/ for each, and a small form."""

import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

plt.switch_backend("agg")
plt.rcParams.update({"figure.constrained_layout.use": True, "font.size": 10, "savefig.dpi": 120})

PAGE_WIDTH = 8.0  # inches. A wider figure would shrink on the page, and its text with it.


def sized(full, small):
    """The paper's setting; or, with --small on the command line, one that takes seconds."""
    return small if "--small" in sys.argv else full


class Gallery:
    """The figures and tables of one demo. Its small form keeps only the tables."""

    def __init__(self, name: str) -> None:
        self.folder = Path(os.environ.get("OED_FIGURES", "figures")) / sized(name, f"{name}-small")
        self.folder.mkdir(parents=True, exist_ok=True)
        self.tables: dict[str, list[Sequence[object]]] = {}
        self.widths: dict[str, float] = {}

    def figure(self, name: str, figure: Figure) -> None:
        self.widths[name] = figure.get_figwidth()
        if sized(True, False):
            figure.savefig(self.folder / f"{name}.png")
        plt.close(figure)

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Print a Markdown table, and save it."""
        self.tables[name] = list(rows)
        lines = [
            "| " + " | ".join(f"{c:.6g}" if isinstance(c, float) else str(c) for c in row) + " |\n"
            for row in (header, ["---"] * len(header), *self.tables[name])
        ]
        (self.folder / f"{name}.md").write_text("".join(lines))
        print(f"\n{name}\n{''.join(lines)}", end="", flush=True)
