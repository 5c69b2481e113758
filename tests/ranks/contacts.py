"""Run on any number of ranks: short-range forces against the sum over all pairs."""

import numpy as np
from mpi4py import MPI

from hpc_swim.bodies.contacts import EXPONENTIAL, sum_contacts
from hpc_swim.parallel import Comm

comm, length, reach = Comm(MPI.COMM_WORLD), 0.3, 0.6
for seed in range(60):
    random = np.random.default_rng(seed)
    count, sides = random.choice([1, 2, 400]), random.choice([1.5, 2.5, 3.5, 9.0], 3)  # 1, 2, 3 or many cells across
    spheres = np.column_stack([random.uniform(-0.5, 1.5, (count, 3)) * sides, random.uniform(0.05, 0.2, count)])
    labels, box = random.integers(0, 50, count), sides if seed % 2 else None

    apart = spheres[:, None, :3] - spheres[:, :3]
    apart -= 0 if box is None else box * np.rint(apart / box)
    distances = np.linalg.norm(apart, axis=2) + np.eye(count)
    gaps = distances - spheres[:, 3] - spheres[:, 3:]
    pushes = np.exp(-np.maximum(gaps, 0) / length) / (length * distances) * (gaps < reach) * (labels != labels[:, None])

    own = random.integers(0, comm.size, count) == comm.rank
    found = sum_contacts(comm, spheres[own], labels[own], box, EXPONENTIAL, length, reach)
    assert np.allclose(found, np.einsum("ij,ijk->ik", pushes, apart)[own], rtol=0, atol=1e-11), seed
print("all checks passed")
