"""Trajectory, checkpoint, map and blob files."""
