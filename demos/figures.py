"""Run the demos, and renew the pictures that the manual shows of them.

With names, such as `python demos/figures.py goode`, it runs those demos alone.
"""

import os
import subprocess
import sys
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
FIGURES = Path(os.environ.get("OED_FIGURES", ROOT / "figures"))

# For each demo, the figures that the manual shows, and their names in docs/images.
SHOWN = {
    "goode": {f"figure-{n:02}": f"goode-{n:02}" for n in (2, 3, 9, 10, 12, 13)},
    "gradient_flow": {
        "figure-1": "flow-utility",
        "figure-2": "flow-particles",
        "figure-3": "flow-schroedinger",
        "figure-4": "flow-variance",
        "figure-5": "flow-repulsion",
    },
    "thesis_convection": {"figure-4.1": "thesis-design", "figure-4.4": "thesis-methods"},
    "thesis_convergence": {"figure-4.9": "thesis-convergence"},
    "thesis_source": {"figure-5.3": "thesis-source"},
    "thesis_diffusion": {"figure-5.9": "thesis-well"},
    "rehearsal": {
        name + part: name + part
        for name in ("monitoring", "structure", "waves")
        for part in ("", "-design")
    },
    "tomography": {
        name: f"tomography-{name}"
        for name in (
            "1-setup",
            "2-regularisation",
            "3-weights",
            "4-exact-dynamics",
            "5-noisy-dynamics",
        )
    },
}


def publish(demo: str) -> None:
    for figure, name in SHOWN[demo].items():
        with Image.open(FIGURES / demo / f"{figure}.png") as image:
            small = image.convert("RGB").quantize(256, dither=Image.Dither.NONE)
            small.save(ROOT / "docs/images" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SHOWN):
        sys.exit(f"no demo is named {unknown.pop()}; choose from {', '.join(SHOWN)}")
    for demo in sys.argv[1:] or SHOWN:
        print(f"\n{demo}", flush=True)
        environment = os.environ | {"OED_FIGURES": str(FIGURES)}
        subprocess.run([sys.executable, ROOT / "demos" / f"{demo}.py"], env=environment, check=True)
        publish(demo)
