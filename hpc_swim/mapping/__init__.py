"""Shell grid, stroke average and slip fit."""

from .fit import SwimmerMap, map_swimmer
from .shell import shell_grid
from .stroke import Stroke, follow_stroke

__all__ = ["Stroke", "SwimmerMap", "follow_stroke", "map_swimmer", "shell_grid"]
