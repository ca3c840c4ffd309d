"""Noise that is correlated between the rows of different candidates."""

from dataclasses import dataclass

import numpy as np

from oed.arrays import Array, distances
from oed.design.blocks import Blocks

# Correlated sensors keep this share of noise of their own, so that two may share a place.
NUGGET = 1e-12


@dataclass(frozen=True, eq=False)
class Correlated:
    """The covariance of the noise in N rows. Before any is known, each has the variance 1.

    Attributes:
        points: (N, dimension), in units of the correlation length.
        times: (N,), in units of the correlation time.
        series: (N,). Only rows with the same label are correlated.
        known: (N, e), the noise's covariance with the whitened noise of the existing sensors.
    """

    points: Array
    times: Array
    series: Array
    known: Array

    def take(self, rows: Array) -> "Correlated":
        return Correlated(self.points[rows], self.times[rows], self.series[rows], self.known[rows])

    def between(self, a: Array, b: Array) -> Array:
        """The covariance of the rows `a` with the other rows `b`."""
        gaps = distances(self.points[a], self.points[b]) + abs(self.times[a, None] - self.times[b])
        shared = (1 - NUGGET) * np.exp(-gaps) * (self.series[a, None] == self.series[b])
        return shared - self.known[a] @ self.known[b].T

    def among(self, rows: Array) -> Array:
        """The covariance of some rows, (p,), or of each of many sets of rows, (B, p)."""
        points, times, series = self.points[rows], self.times[rows], self.series[rows]
        gaps = np.linalg.norm(points[..., None, :] - points[..., None, :, :], axis=-1)
        gaps += np.abs(times[..., None] - times[..., None, :])
        shared = (1 - NUGGET) * np.exp(-gaps) * (series[..., None] == series[..., None, :])
        return shared + NUGGET * np.eye(rows.shape[-1]) - self.known[rows] @ self.known[rows].mT

    def whiten(self, rows: Array, values: Array) -> Array:
        """Mix `values`, (..., p, r), to make the noise of their `rows`, (..., p), independent."""
        if rows.ndim > 1 or len(rows) < 200:
            return np.linalg.solve(np.linalg.cholesky(self.among(rows)), values)
        white, order = np.empty_like(values), np.argsort(self.series[rows], kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(self.series[rows[order]])) + 1):
            white[part] = np.linalg.solve(np.linalg.cholesky(self.among(rows[part])), values[part])
        return white

    def innovations(self, blocks: Blocks, taken: Array) -> Blocks:
        """Each block, less what the rows `taken` reveal of its noise, and whitened by itself."""
        everyone = np.arange(len(blocks.flat))
        links = self.whiten(taken, self.between(taken, everyone)).T
        news = blocks.flat - links @ self.whiten(taken, blocks.flat[taken])
        for _, rows in blocks.layout.batches(np.arange(len(blocks))[:, None]):
            values, vectors = np.linalg.eigh(self.among(rows) - links[rows] @ links[rows].mT)
            news[rows] = vectors.mT @ news[rows] / np.sqrt(np.maximum(values, NUGGET))[..., None]
        return blocks.like(news)
