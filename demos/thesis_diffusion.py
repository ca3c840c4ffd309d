"""Section 5.4.2 of the thesis: Figures 5.8 to 5.14.

Sensors for a log-normal diffusivity, and a race between point insertion and path-following.
"""

from drawing import Gallery, sized
from thesis_plots import draw_design, draw_field, draw_history, panels
from thesis_problems import diffusion_field, merge_distance, with_prior

import oed

gallery = Gallery("thesis_diffusion")
SECONDS = sized(10, 0.05)  # for each run of the race
COARSE, FINE, SIZES, MOST = sized((5, 8, [5, 15], 20), (3, 5, [2, 5], 5))

# Figures 5.8 and 5.9: the model is nonlinear in the unknown, so the design follows the source.
modes = {level: oed.reduce(diffusion_field(level, MOST, s=None)) for level in (COARSE, FINE)}
for name, title in [("5.8", "no source"), ("5.9", "a well")]:
    if title == "a well":
        reduced = oed.reduce(diffusion_field(FINE, MOST, well=True))
    else:
        reduced = with_prior(modes[FINE], MOST, 2)
    design = oed.weigh(reduced, penalty=1, merge_distance=merge_distance(FINE))
    variances = (reduced.G[:, 0] ** 2).sum(axis=1)
    figure, axes = panels(1, 2, 3.5)
    draw_design(axes[0], design, f"{title}: {len(design.names)} sensors")
    draw_field(axes[1], reduced.candidates.positions, variances, "prior variance of the state")
    gallery.figure(f"figure-{name}", figure)

# Figures 5.10 and 5.11 have no prior, and Figures 5.12 and 5.13 have one. Figure 5.14 adds the
# default, which inserts many points a step.
rivals = {
    "pdap, one point a step": {"points_per_step": 1},
    "path-following": {"method": "path-following"},
}
rows, (summary, summaries) = [], panels(1, 2, 3.8)
for race_name, designs_name, s in [("5.10", "5.11", None), ("5.12", "5.13", 2)]:
    (race, tracks), (designs, squares) = panels(1, 2, 3.8), panels(1, 2, 3.4)
    for N, track, square, overview in zip(SIZES, tracks, squares, summaries, strict=True):
        for level, linestyle in [(COARSE, "--"), (FINE, "-")]:
            reduced = with_prior(modes[level], N, s)
            best = oed.weigh(reduced, penalty=1, merge_distance=merge_distance(level))
            last = best.details["history"][-1]  # on the nodes, before merging
            lines = ("seconds", "residual", last["objective"])
            for colour, (label, options) in enumerate(rivals.items()):
                run = oed.weigh(reduced, penalty=1, time_limit=SECONDS, **options)
                style = {"color": f"C{colour}", "linestyle": linestyle}
                draw_history(track, run, *lines, label=f"{label}, level {level}", **style)
                if level == FINE and s is None:
                    draw_history(overview, run, *lines, label=label, **style)
        if s is None:
            draw_history(overview, best, *lines, label="pdap", color="C2")
        for panel in (track, overview):
            panel.set(title=f"N = {N}", xscale="log")
        draw_design(square, best, f"N = {N}: {len(best.names)} sensors")
        counts = [last["support"], len(best.names), best.details["iterations"]]
        rows.append([f"s = {s}" if s else "none", N, f"{last['objective']:.4f}", *counts])
    race.legend(*tracks[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    gallery.figure(f"figure-{race_name}", race)
    gallery.figure(f"figure-{designs_name}", designs)
summaries[0].legend()
gallery.figure("figure-5.14", summary)
gallery.table("designs", ["prior", "N", "objective", "nodes", "clusters", "iterations"], rows)
