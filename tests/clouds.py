"""Clouds of blobs that are hard for a tree."""

import numpy as np


def cloud(kind, count=4000):
    """Positions with z > 0, radii and forces."""
    random = np.random.default_rng(5)
    points, radii = random.uniform(0, 20, (count, 3)), random.uniform(0.05, 0.25, count)
    if kind == "clustered":
        points[count // 10 :] = 3 + np.abs(random.normal(size=(count - count // 10, 3))) * 2
        points[: count // 10] *= 10
    elif kind == "flat":
        points *= [4, 4, 0]
        points[:, 2] = 0.3
    elif kind == "line":
        points *= [40, 0.01, 0.05]
    elif kind == "far":
        points += [1e7, -3e6, 0]
    elif kind == "two lumps":
        points[::2] += [5000, 300, 40]
    return points, radii, random.normal(size=(count, 3))


KINDS = ("uniform", "clustered", "flat", "line", "far", "two lumps")
