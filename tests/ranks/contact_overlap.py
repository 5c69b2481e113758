"""Run on several ranks: each gets copies of the constraints within two links of its own, and of no others."""

import numpy as np
from mpi4py import MPI

from hpc_swim.parallel import Comm
from hpc_swim.solver.constraints.gauss_seidel import Overlap

comm = Comm(MPI.COMM_WORLD)
LENGTH = 6  # of each rank's part of a chain, in which link n joins the bodies n and n + 1
owners = max(comm.size - 1, 2)  # of three or more ranks, the last has nothing
links = np.arange(LENGTH * comm.rank, LENGTH * (comm.rank + 1)) if comm.rank < owners else np.zeros(0, np.int64)
ends = links[:, None] + [0, 1]
bodies = np.minimum(ends // LENGTH, owners - 1) << 32 | ends

copies = Overlap(comm, bodies, np.ones(ends.shape, bool)).extend(links)[len(links) :]
near = [*(links[:1, None] - [2, 1]).ravel(), *(links[-1:, None] + [1, 2]).ravel()]
assert sorted(copies) == [link for link in near if 0 <= link < LENGTH * owners], copies

# A fixed body passes nothing on.
copies = Overlap(comm, bodies, ends % LENGTH != 0).extend(links)[len(links) :]
assert not len(copies), copies
print("all checks passed")
