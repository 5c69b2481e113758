"""Run on several ranks: work that fills waits, and work that partners share, is done exactly once."""

import time
from collections import Counter
from functools import partial

import numpy as np
import pytest
from mpi4py import MPI

from hpc_swim import RunError
from hpc_swim.parallel import Comm, Partners, Route

comm = Comm(MPI.COMM_WORLD)
last = comm.size - 1


def endless(log, name):
    """Chores that go on until the log says stop."""
    while "stop" not in log:
        yield partial(log.append, name)
        if comm.rank == 0 and "told" not in log:
            log.append("told")
            comm.mpi.send(None, last)


# The last rank joins each exchange only once rank 0 has done a chore in it, so an idle wait would hang.
route = Route(comm, np.full(2, (comm.rank + 1) % comm.size))
for exchange, expected in [
    (lambda: comm.sum(1), comm.size),
    (lambda: route.forward(np.full(2, comm.rank)).tolist(), [(comm.rank - 1) % comm.size] * 2),
    (lambda: comm.shift(np.full(50_000, comm.rank), 1).sum(), (comm.rank - 1) % comm.size * 50_000),
]:
    log = [] if comm.rank == 0 else ["stop"]
    with comm.meanwhile([partial(log.append, "outer")]), comm.meanwhile(endless(log, "inner")):
        if comm.rank == last:
            comm.mpi.recv(source=0, tag=0)
        assert exchange() == expected
        log.append("stop")
    assert log.count("outer") == 1
    assert comm.rank > 0 or (log[0], log[-1]) == ("inner", "outer")

partners = Partners(comm)
other = partners.trade(np.array([comm.rank]))
assert len(other) == (comm.rank > 0 or comm.size % 2 == 0)


def shared(count, delay=0.0, block=lambda: None):
    """How often this rank did each task and undid it, checked against its partner's."""
    done, undone = Counter(), Counter()

    def do(task):
        time.sleep(delay)
        done[task] += 1

    with partners.meanwhile(count, do, lambda task: undone.update([task])):
        block()
    net = np.array([done[task] - undone[task] for task in range(count)], int)
    assert (net + (partners.trade(net)[::-1] if len(other) else 0) == 1).all(), (count, done, undone)
    return done, undone


for seed in range(40):
    count = int(np.random.default_rng(seed).choice([0, 2, 3, 17, 600]))
    shared(count, np.random.default_rng([seed, comm.rank]).choice([0, 1e-4]), lambda: comm.sum(0))

assert comm.sum(len(shared(1)[1])) == comm.size // 2  # both start on a lone task


def release_after_the_last(task):
    if (comm.rank, task) == (last - 1, 99):
        comm.mpi.send(None, last)


# A rank that is held up, as by FMM3D, has its tasks done for it: here it goes on only after that.
with partners.meanwhile(100, release_after_the_last, lambda task: None):
    if comm.rank == last:
        comm.mpi.recv(source=last - 1, tag=0)


def failing():
    with comm.agreeing():
        if comm.rank == last:
            time.sleep(0.05)
            raise RunError("out of memory")


with pytest.raises(RunError, match="out of memory"):
    shared(600, block=failing)
shared(600)  # no claim of the failed round is left to mislead this one
print("all checks passed")
