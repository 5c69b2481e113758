"""Statistics, pictures and exports from a run."""

from .statistics import analyze
from .trajectory import Trajectory

__all__ = ["Trajectory", "analyze"]
