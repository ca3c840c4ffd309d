"""Time PDAP against the PDE solves, on the 263,169 nodes of the thesis's section 4.7.1.

The exit status is 1 unless it closes the gap to 1e-9 in at most 25 iterations, and in less time
than the solves took.
"""

import sys
import time
from pathlib import Path
from statistics import median

sys.path.append(str(Path(__file__).parents[1] / "demos"))

from thesis_problems import convection

import oed

LEVEL, REPEATS = 9, 3

oed.weigh(oed.reduce(convection(3)), penalty=1)  # compile the forms and load the modules
problem, solving, choosing = convection(LEVEL), [], []
for _ in range(REPEATS):
    start = time.perf_counter()
    reduced = oed.reduce(problem)
    solved = time.perf_counter()
    design = oed.weigh(reduced, penalty=1)
    solving.append(solved - start)
    choosing.append(time.perf_counter() - solved)

gap, iterations = design.objective - design.bound, design.details["iterations"]
ratio = median(choosing) / median(solving)
print(f"candidates  {len(reduced.candidates):,}")
print(f"PDE stage   {median(solving):.2f} s for {reduced.solves} solves (median of {REPEATS})")
print(f"PDAP        {median(choosing):.2f} s for {iterations} iterations")
print(f"objective   {design.objective:.4f}, with a gap of {gap:.1e}")
print(f"ratio       {ratio:.2f}")
sys.exit(0 if gap <= 1e-9 and iterations <= 25 and ratio < 1 else 1)
