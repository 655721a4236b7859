"""The directions in which the global search looks for starts and checks for saddles. Fixed, so FORM needs no seed."""

import functools

import numpy as np

from ...model.cost import COMPILED

RADII = np.array(COMPILED.ray_radii)
_TILTS = np.array([0.03, 0.1, 0.3, 0.6])


@functools.cache
def directions(dimension: int, starts: int) -> np.ndarray:
    """Unit vectors, shape (sectors, rays, dimension). None lies in a plane of symmetry, where saddles hide."""
    sectors = starts - 1
    if dimension == 1:
        return np.resize([1.0, -1.0], sectors).reshape(sectors, 1, 1)
    rays = min(2 * dimension, 12)
    if dimension == 2:
        angles = (np.arange(sectors * rays) + 0.318) * 2 * np.pi / (sectors * rays)
        return np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(sectors, rays, 2)
    rng = np.random.RandomState(dimension)  # NumPy promises never to change this generator
    half = (sectors * rays + 1) // 2
    vectors = rng.standard_normal((half, dimension))
    if 2 * dimension <= half:  # room to look along every axis too
        vectors[:dimension] = np.eye(dimension) + 0.03 * vectors[:dimension]
    vectors = np.concatenate([vectors, -vectors])[: sectors * rays]
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return _in_sectors(vectors, sectors, rays)


def _in_sectors(vectors: np.ndarray, sectors: int, rays: int) -> np.ndarray:
    """The vectors in groups of neighbours, so that one failure region cannot take every start."""
    grouped = []
    for _ in range(sectors):
        order = np.argsort(-vectors @ vectors[-1])
        grouped.append(vectors[order[:rays]])
        vectors = vectors[order[rays:]]
    return np.array(grouped)


@functools.cache
def nudge(dimension: int) -> np.ndarray:
    """A start beside the mean: at the mean itself the gradient may be zero, NaN, or aimed at a saddle."""
    vector = np.random.RandomState(0).uniform(0.5, 1.5, dimension) * np.resize([1, -1, -1], dimension)
    return 0.03 * vector / np.linalg.norm(vector)


@functools.cache
def tilts(dimension: int) -> np.ndarray:
    """Offsets, in opposite pairs and of several sizes, that turn a unit vector away from a design point."""
    vectors = np.random.RandomState(1).standard_normal((min(4 * (dimension - 1), 16) or 1, dimension))
    vectors *= np.resize(_TILTS, len(vectors))[:, None] / np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.concatenate([vectors, -vectors])
