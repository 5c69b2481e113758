"""One product of the fast multipole method, pass by pass. P is a blob, M a multipole and L a local expansion."""

from collections.abc import Iterator

import numpy as np

from ...parallel import Backlog, Task
from .basis import Basis
from .expansions import Expansions
from .let import EssentialTree
from .m2l import M2lLists
from .p2p import NearField
from .top import TopLevel


def run_passes(
    tree: EssentialTree,
    basis: Basis,
    near: NearField,
    expansions: Expansions,
    transfers: list[M2lLists],
    top: TopLevel,
    forces: np.ndarray,
    relaxed: bool,
    tasks: Iterator[Task],
) -> np.ndarray:
    """Compute velocities from forces, both (3, n) for the tree's blobs and ghosts. Collective.

    P2P, M2L and the caller's `tasks` need no messages. They are queued in a backlog, on which a rank works whenever it
    waits. P2P comes last, because the partner rank can take it over. `TopSum` explains `relaxed`.
    """
    velocities = np.zeros_like(forces)
    below_top = range(1, len(tree.levels))
    with near.p2p(forces, velocities, Backlog(tasks)) as p2p:
        backlog = Backlog(tasks, p2p)

        # Upward: P2M in the leaves, then M2M from children to parents.
        multipoles = expansions.p2m(basis, forces)
        for level in reversed(below_top):
            expansions.m2m(basis, level, multipoles, backlog)

        # Fetch the LET's multipoles from the ranks that own them.
        top_multipoles = top.gather(multipoles[0], backlog)
        known = tree.exchange.fetch(multipoles[1:], backlog)

        # Across: M2L, queued ahead of P2P. One rank does that of the top cells, while the others work on the backlog.
        m2l = {level: transfers[level].m2l(basis, known[level - 1]) for level in below_top}
        backlog = Backlog(*(queued for queued, _ in m2l.values()), tasks, p2p)
        locals_ = [top.m2l(basis, top_multipoles, relaxed, backlog)]

        # Downward: L2L from parents to children, who add their own M2L. Then L2P in the leaves.
        for level in below_top:
            inherited = expansions.l2l(basis, level, locals_, backlog)
            queued, transferred = m2l[level]
            Backlog(queued).finish()
            locals_.append(inherited + transferred / float(tree.half_width(level).max()))
        expansions.l2p(basis, locals_, velocities)

        # What the waits have left of P2P, between adjacent cells.
        backlog.finish()
    return velocities
