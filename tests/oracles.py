"""Mobilities from the literature, written plainly and sharing no code with the package. Unit viscosity."""

import itertools

import numpy as np
from scipy.special import erfc


def rpy(r, a, b):
    """Zuk, Wajnryb, Mizerski and Szymczak, J. Fluid Mech. 741, R5 (2014)."""
    d = np.linalg.norm(r)
    if d <= abs(a - b):
        return np.eye(3) / (6 * np.pi * max(a, b))
    outer = np.outer(r, r) / d**2
    if d >= a + b:
        return ((1 + (a * a + b * b) / (3 * d * d)) * np.eye(3) + (1 - (a * a + b * b) / d**2) * outer) / (
            8 * np.pi * d
        )
    iso = (16 * d**3 * (a + b) - ((a - b) ** 2 + 3 * d * d) ** 2) / (32 * d**3)
    return (iso * np.eye(3) + 3 * ((a - b) ** 2 - d * d) ** 2 / (32 * d**3) * outer) / (6 * np.pi * a * b)


def blake_image(x, y):
    """Blake, Proc. Camb. Phil. Soc. 70, 303 (1971): the wall's share of the flow at x from a force at y."""
    h = y[..., 2, None, None]
    big = x - y * [1, 1, -1]
    d = np.linalg.norm(big, axis=-1)[..., None, None]
    ri, rj, r3, eye, e3 = big[..., :, None], big[..., None, :], big[..., 2, None, None], np.eye(3), np.eye(3)[2]
    gradient = (h - r3) * (eye / d**3 - 3 * ri * rj / d**5) + (e3[:, None] * rj - ri * e3) / d**3
    return (-eye / d - ri * rj / d**3 + 2 * h * gradient * [1, 1, -1]) / (8 * np.pi)


def wall_share(x, y, a, b):
    """Blake's image averaged over both blobs' surfaces, which is what the two Faxén operators do."""
    z, weights = np.polynomial.legendre.leggauss(10)
    angles = np.arange(20) * np.pi / 10
    units = np.array([[np.sqrt(1 - c * c) * np.cos(t), np.sqrt(1 - c * c) * np.sin(t), c] for c in z for t in angles])
    weights = np.repeat(weights, 20) / 40
    targets, sources = np.broadcast_arrays(x + a * units[:, None], y + b * units)
    return np.einsum("m,n,mnij->ij", weights, weights, blake_image(targets, sources))


def dense(points, radii, pair):
    return np.block(
        [[pair(x, y, a, b) for y, b in zip(points, radii, strict=True)] for x, a in zip(points, radii, strict=True)]
    )


def beenakker(r, a, box):
    """Beenakker, J. Chem. Phys. 85, 1581 (1986), for equal blobs that do not overlap."""
    xi, total = 2.2 / box.min(), np.zeros((3, 3))
    lattice = np.array(list(itertools.product(range(-4, 5), repeat=3)))
    vectors = r + lattice * box
    d = np.linalg.norm(vectors, axis=1)
    if d.min() == 0:
        total += np.eye(3) * (1 - 6 * xi * a / np.sqrt(np.pi) + 40 * xi**3 * a**3 / (3 * np.sqrt(np.pi)))
    units, d = vectors[d > 0] / d[d > 0, None], d[d > 0]
    gauss = np.exp(-((xi * d) ** 2)) / np.sqrt(np.pi)
    iso = (0.75 * a / d + 0.5 * a**3 / d**3) * erfc(xi * d)
    iso += (4 * xi**7 * a**3 * d**4 + 3 * xi**3 * a * d**2 - 20 * xi**5 * a**3 * d**2) * gauss
    iso += (-4.5 * xi * a + 14 * xi**3 * a**3 + xi * a**3 / d**2) * gauss
    along = (0.75 * a / d - 1.5 * a**3 / d**3) * erfc(xi * d)
    along += (-4 * xi**7 * a**3 * d**4 - 3 * xi**3 * a * d**2 + 16 * xi**5 * a**3 * d**2) * gauss
    along += (1.5 * xi * a - 2 * xi**3 * a**3 - 3 * xi * a**3 / d**2) * gauss
    total += iso.sum() * np.eye(3) + (along * units.T) @ units

    k = 2 * np.pi * np.array([n for n in itertools.product(range(-9, 10), repeat=3) if any(n)]) / box
    k2 = (k * k).sum(axis=1)
    weight = (a - a**3 * k2 / 3) * (1 + k2 / (4 * xi**2) + k2**2 / (8 * xi**4)) * 6 * np.pi / k2
    weight *= np.exp(-k2 / (4 * xi**2)) * np.cos(k @ r) / box.prod()
    return (total + weight.sum() * np.eye(3) - (weight / k2 * k.T) @ k) / (6 * np.pi * a)
