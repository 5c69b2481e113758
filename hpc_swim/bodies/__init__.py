"""Shapes, species, poses, joints and placement."""

from .joints import Joint
from .species import MOST_BLOBS, Body, Species, rigid_motions

__all__ = ["MOST_BLOBS", "Body", "Joint", "Species", "rigid_motions"]
