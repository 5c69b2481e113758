"""Blob forces to velocities. Knows no bodies."""

from .basis import TIERS
from .product import BACKENDS, Product, dense_mobility, tier_for
from .public import Mobility, check_boundary, check_tolerance
from .tally import Tally

__all__ = [
    "BACKENDS",
    "TIERS",
    "Mobility",
    "Product",
    "Tally",
    "check_boundary",
    "check_tolerance",
    "dense_mobility",
    "tier_for",
]
