"""The first assignment of samples to components: k-means on normalised DFT magnitudes."""

import numpy as np

from fastem.common.checks import Array
from fastem.fitting.transforms import power_spectra
from fastem.model.lags import Shape

LLOYD_STEPS = 8
TRIALS = 3  # for each seed of greedy k-means++


def _seeds(features: Array, count: int, rng: np.random.Generator) -> Array:
    chosen = [int(rng.integers(len(features)))]
    distance = 1 - features @ features[chosen[0]]
    for _ in range(count - 1):
        cumulative = np.cumsum(np.maximum(distance, 0) + 1e-9, dtype=float)
        trials = np.searchsorted(cumulative, rng.random(TRIALS) * cumulative[-1])
        distances = np.minimum(distance, 1 - features[trials] @ features.T)
        best = distances.sum(axis=1).argmin()
        chosen.append(trials[best])
        distance = distances[best]
    return features[chosen]


def first_members(rows: Array, count: int, shape: Shape, rng: np.random.Generator) -> Array:
    """Return hard responsibilities (K, T) for rows of unit mean power."""
    features = np.sqrt(power_spectra(rows.astype(np.complex64), shape))
    features /= np.maximum(np.linalg.norm(features, axis=1, keepdims=True), 1e-20)
    centres, components = _seeds(features, count, rng), np.arange(count)[:, None]
    for _ in range(LLOYD_STEPS):
        members = ((features @ centres.T).argmax(axis=1) == components).astype(np.float32)
        sums = members @ features + 1e-3 * centres  # an empty cluster stays where it is
        centres = sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-20)
    return members.astype(float)
