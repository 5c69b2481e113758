"""Shell grid, stroke average and slip fit."""

from .fit import map_snapshot, map_swimmer
from .shell import shell_grid
from .slip import MOST_MAPPED_BLOBS, SwimmerMap
from .stroke import Stroke, follow_stroke

__all__ = ["MOST_MAPPED_BLOBS", "Stroke", "SwimmerMap", "follow_stroke", "map_snapshot", "map_swimmer", "shell_grid"]
