"""Section 5.4.1 of the thesis: Figures 5.1 to 5.7.

Sensors for a distributed source, as their cost, the prior's smoothness and its modes vary.
"""

import numpy as np
from drawing import Gallery, sized
from thesis_plots import draw_design, draw_field, panels
from thesis_problems import merge_distance, sine_prior, source_field, with_prior

import oed

gallery, rng = Gallery("thesis_source"), np.random.default_rng(5)
LEVEL, MOST, SOME = sized((8, 20, 12), (5, 5, 4))

# One reduction with 20 by 20 modes serves every prior below.
modes = oed.reduce(source_field(LEVEL, MOST, s=None))
nodes = modes.candidates.positions
coarse = np.flatnonzero((np.round(nodes * 2**LEVEL) % 4 == 0).all(axis=1))  # enough for a picture
pixels = nodes[coarse]


def sources(N):
    """The source m / 4 at the pixels, for each entry of z."""
    prior = sine_prior(N, 2)
    return np.transpose([f(pixels.T) for f in prior.functions]) * np.sqrt(prior.variances) / 4


# Figure 5.1: a source drawn from the prior, its state, and two more draws.
states, draws = with_prior(modes, MOST, 2).G[:, 0], rng.standard_normal((MOST**2, 3))
fields, true_state = (sources(MOST) @ draws).T, states @ draws[:, 0]
scale = np.abs(fields[0]).max()
figure, axes = panels(2, 2)
draw_field(axes[0], pixels, fields[0], "true source", scale)
draw_field(axes[1], pixels, true_state[coarse], "its state")
for panel, field in zip(axes[2:], fields[1:], strict=True):
    draw_field(panel, pixels, field, "another draw", np.abs(field).max())
gallery.figure("figure-5.1", figure)

# Figure 5.5: sensors go first where these are large.
figure, axes = panels(1, 2, 3.4)
draw_field(axes[0], pixels, (sources(MOST) ** 2).sum(axis=1), "prior variance of the source")
draw_field(axes[1], pixels, (states[coarse] ** 2).sum(axis=1), "prior variance of the state")
gallery.figure("figure-5.5", figure)

# Figures 5.2 to 5.4: cheaper readings give more sensors and a better estimate.
reduced, rows = with_prior(modes, SOME, 2), []
for name, penalty in [("5.2", 1), ("5.3", 1e-3), ("5.4", 1e-5)]:
    design = oed.weigh(reduced, penalty=penalty)
    merged = oed.weigh(reduced, penalty=penalty, merge_distance=merge_distance(LEVEL))
    noise_std = 1 / np.sqrt(design.weights)
    values = rng.normal(true_state[design.indices], noise_std)
    mean = reduced.given(oed.Readings(values, design.indices, noise_std=noise_std)).estimate()
    covariance = np.linalg.inv(np.eye(len(mean)) + design.rows.T @ design.rows)
    shown = np.vstack([mean, rng.multivariate_normal(mean, covariance, 2)]) @ sources(SOME).T
    figure, axes = panels(3, 2, 3.2)
    draw_design(axes[0], merged, f"penalty {penalty:g}: {len(merged.names)} sensors")
    pictures = {"true source": fields[0], "estimate": shown[0], "a draw": shown[1]}
    pictures |= {"another draw": shown[2], "estimate less truth": shown[0] - fields[0]}
    for panel, (title, field) in zip(axes[[2, 3, 4, 5, 1]], pictures.items(), strict=True):
        draw_field(panel, pixels, field, title, np.abs([*pictures.values()]).max())
    gallery.figure(f"figure-{name}", figure)
    error = np.linalg.norm(shown[0] - fields[0]) / np.linalg.norm(fields[0])
    counts = [len(design.names), len(merged.names)]
    rows.append([penalty, f"{design.objective:.4f}", *counts, merged.weights.max(), f"{error:.2f}"])
header = ["penalty", "objective", "nodes", "clusters", "largest weight", "relative error"]
gallery.table("penalties", header, rows)

# Figures 5.6 and 5.7: the design settles as modes are added, and sooner for a smoother prior.
rows = []
for name, s in [("5.6", 1.6), ("5.7", 2)]:
    figure, axes = panels(2, 2)
    for panel, N in zip(axes, sized([5, 10, 15, 20], [5]), strict=False):
        design = oed.weigh(
            with_prior(modes, N, s), penalty=0.01, merge_distance=merge_distance(LEVEL)
        )
        last = design.details["history"][-1]  # on the nodes, before merging
        draw_design(panel, design, f"s = {s}, N = {N}: objective {last['objective']:.2f}")
        rows.append([s, N, f"{last['objective']:.4f}", last["support"], len(design.names)])
    gallery.figure(f"figure-{name}", figure)
gallery.table("modes", ["s", "N", "objective", "nodes", "clusters"], rows)
