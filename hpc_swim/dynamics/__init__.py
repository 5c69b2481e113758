"""Cases, forces, integrators, the run loop and when it stops."""

from .case import Case, Gravity, Population, Repulsion, Time
from .loop import Progress
from .simulation import Report, Simulation

__all__ = ["Case", "Gravity", "Population", "Progress", "Report", "Repulsion", "Simulation", "Time"]
