"""The communicator, partition and exchange. The only package that imports mpi4py."""

from .comm import Comm, as_comm
from .launch import launched_ranks, mpi_library, postpone_mpi, world
from .partition import MORTON_BITS, Neighbourhood, curve_owners, morton, splitters, spread_bits, unmorton
from .routes import Lookup, Route

__all__ = [
    "MORTON_BITS",
    "Comm",
    "Lookup",
    "Neighbourhood",
    "Route",
    "as_comm",
    "curve_owners",
    "launched_ranks",
    "morton",
    "mpi_library",
    "postpone_mpi",
    "splitters",
    "spread_bits",
    "unmorton",
    "world",
]
