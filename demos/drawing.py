"""What the demos share: one style, and a folder under figures/ for each."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

plt.switch_backend("agg")
plt.rcParams.update({"figure.constrained_layout.use": True, "font.size": 9, "savefig.dpi": 110})


class Gallery:
    """The figures and tables of one demo."""

    def __init__(self, name: str) -> None:
        self.folder = Path(os.environ.get("OED_FIGURES", "figures")) / name
        self.folder.mkdir(parents=True, exist_ok=True)

    def figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self.folder / f"{name}.png")
        plt.close(figure)

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Print a Markdown table, and save it."""
        lines = [
            "| " + " | ".join(f"{c:.6g}" if isinstance(c, float) else str(c) for c in row) + " |\n"
            for row in (header, ["---"] * len(header), *rows)
        ]
        (self.folder / f"{name}.md").write_text("".join(lines))
        print(f"\n{name}\n{''.join(lines)}", end="", flush=True)
