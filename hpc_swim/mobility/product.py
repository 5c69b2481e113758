"""The product for one configuration: its units, and the choice between the direct sum and the fast one."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ..errors import InputError, RunError, warn
from ..geometry import Domain
from ..parallel import Comm, Timers, memory_per_rank
from .boundaries import Boundary, PointSum, boundary_of
from .cloud import Cloud
from .compressed import CompressedSum, Copies, PlacedCopies, Shape, choose_levels, count_neighbours, place_copies
from .direct import BYTES_PER_BLOB, DirectSum, TreelessSum, sum_at
from .fmm import MIN_CELL_WIDTH, TIERS, EssentialTree, Fmm, LoadBalancer, Tier
from .fmm3d import INITIAL_EPS_SHARE, MIN_EPS, Fmm3dBackend, cost_and_bytes_per_blob

BACKENDS = ("auto", "direct", "fmm", "fmm3d")

# Fitted thresholds on the cost of a direct sum, in the unit of `fmm.cost`.
_MIN_PLANNING_COST = 3e6  # about a millisecond, which is less than planning a grid takes
_MIN_TREE_COST = 2e7  # about 6,000 points, which cost less than building a tree and calling FMM3D
_WARNING_COST = 4e8  # about 20,000 blobs, for which `auto` usually takes the FMM

# The direct sum's relative error in single precision, fitted by scaling/tiers.py.
SINGLE_ERROR = 2e-6
SINGLE_ERROR_PER_RADIUS = 2e-8  # of the cloud's extent, as positions are rounded to a fraction of that
_MAX_DOUBLE_ONLY_BLOBS = 700  # chosen: so few blobs take under a millisecond in double precision
_MAX_SHIFT = 1e4  # radii by which centring may move a blob away from zero; derived: it then rounds by 1e-12 radii

SKELETON_SHARE = 0.25  # fitted: the most of the tolerance that the skeletons' error may take
_MAX_RELAXED_TOLERANCE = 0.2  # fitted: with a larger error, the residual that GMRES reports is untrue
_TABLE_COST = 1e6  # fitted, in blobs times tiers: a relaxed tier's tables are built once it could have saved so much
_MAX_SKELETON_ERROR = 0.02  # fitted: the most relative error that skeletons may have in any product

# The rough product's errors in open fluid, of its tree and of its skeletons. They were fitted on scaling/frames/.
ROUGH_ERRORS = 2e-3, 0.009
_SOLVE_PRODUCTS = 4  # chosen: a short solve has about so many products. If there is a rough one, only one is true
_ROUGH_LEVELS = 3  # chosen, as is the ratio by which each level's errors are below those of the one before
_ROUGH_LEVEL_RATIO = 3.0


def check_backend(backend: str, domain: Domain) -> None:
    """Raise an InputError if the back end cannot serve this domain."""
    if backend == "fmm3d" and boundary_of(domain).fmm3d_work is None:
        boundary = f'boundary = "{domain.name}"' + (" with a box" if domain.is_periodic else "")
        raise InputError(f'backend = "fmm3d" cannot serve {boundary}; use "auto", "fmm" or "direct"')


def tier_for(tolerance: float, domain: Domain) -> int:
    """Return the first tier that is typically within the tolerance, or len(TIERS) if there is none."""
    return sum(tier.error * boundary_of(domain).error_factor > tolerance / 2 for tier in TIERS)


@dataclass
class MobilityCache:
    """What the products of one run, or of one `Mobility`, compute or learn once and then share."""

    balances: dict[tuple[Tier, Boundary], LoadBalancer] = field(default_factory=dict)
    shapes: dict[bytes, Shape] = field(default_factory=dict)
    neighbours: dict[Shape, np.ndarray] = field(default_factory=dict)  # as `count_neighbours` found them last
    savings: Counter[int] = field(default_factory=Counter)  # that each tier has offered to relaxed products
    skeleton_share: float = SKELETON_SHARE  # the skeletons' error over the product's tolerance
    warned: bool = False  # whether the user has been told of the direct sum's cost
    warned_of_floor: bool = False  # whether the user has been told that rounding exceeds the tolerance
    fmm3d_share: float = INITIAL_EPS_SHARE  # FMM3D's tolerance over the product's; 0 once its least has failed a check


class Product:
    """The mobility of one configuration, for validated input. Blobs of radius zero are probes. All is collective.

    Arrays are (n, 3), for this rank's blobs, in the caller's units. Inside, the unit of length is the largest radius.
    `copies` may tell which blobs form rigid shapes, which makes the fast sum faster.
    """

    def __init__(
        self,
        comm: Comm,
        positions: np.ndarray,
        radii: np.ndarray,
        viscosity: float,
        domain: Domain,
        backend: str,
        tolerance: float,
        timers: Timers,
        tier: int | None = None,
        cache: MobilityCache | None = None,
        copies: Sequence[Copies] = (),
    ) -> None:
        self.comm, self.tolerance, self.timers = comm, tolerance, timers
        self._domain = domain
        self._boundary = boundary_of(domain)
        self._cache = cache or MobilityCache()
        self.allowed_error = self._boundary.check_share * tolerance
        """The relative error that a check may find on its sample."""
        gain = self._boundary.velocity_gain(domain) if tier_for(tolerance, domain) < len(TIERS) else 1.0
        self.tier = tier_for(gain * tolerance, domain) if tier is None else tier
        """An index into TIERS, or their number for the direct sum and for FMM3D on all blobs."""
        self._fast_sum: PointSum | CompressedSum | None = None
        self._rough_sums: dict[int, PointSum | CompressedSum] = {}
        self._fmm3d_backends: dict[float, Fmm3dBackend] = {}
        self._copies, self._scale = copies, 0.0

        self.count = count = comm.sum(len(positions))
        low, high = comm.bounds(positions if count else np.zeros((1, 3)))
        smallest, largest = comm.min(np.array([radii.min(initial=np.inf), -radii.max(initial=0.0)])) * [1, -1]
        self._unit = largest or 1.0
        self._factor = 1 / (8 * math.pi * viscosity * self._unit)
        nearest = np.clip(0.0, low, high)
        centre = np.clip((low + high) / 2, nearest - _MAX_SHIFT * self._unit, nearest + _MAX_SHIFT * self._unit)
        self._origin = centre * np.isinf(domain.bounds).all(axis=0)  # walls and periods fix the other axes
        self._blobs, self._damping = self._scaled(positions, radii)
        self._cloud = self._measure_cloud(self._blobs, smallest)

        self._single_error = _single_error(self._cloud) if backend == "auto" else math.inf  # `direct` is always double
        self._wants_fmm = count > 0 and (backend == "fmm" or (backend == "auto" and self._fmm_is_faster()))
        self._requested_backend = backend
        self._wants_fmm3d = count > 0 and (backend == "fmm3d" or (self.tier == len(TIERS) and self._fmm3d_is_better()))
        slow = backend == "auto" and count**2 * self._boundary.direct_cost(single=False) > _WARNING_COST
        if self.tier == len(TIERS) and (self._wants_fmm or slow) and not self._wants_fmm3d:
            cause = f"a relative error of {tolerance:.2g} is less than the fast sum reaches"
            self._warn_of_direct_sum(cause, InputError)
        floor = self._boundary.error_floor(self._cloud)
        if tolerance < floor and not self._cache.warned_of_floor and comm.is_root:
            self._cache.warned_of_floor = True
            warn(
                f"a relative error of {tolerance:.2g} is needed, but in this box rounding limits the Fourier sums to "
                f"about {floor:.2g}. Raise the tolerance, or make the box less slender"
            )

    def _scaled(self, positions: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """Return the blobs (n, 4) in units of the largest radius, and the factors by which walls damp them."""
        positions, damping = self._boundary.regularised(positions, radii, self._domain, 1e-12 * self._unit)
        return np.column_stack([self._domain.wrap(positions - self._origin), radii]) / self._unit, damping

    def _measure_cloud(self, blobs: np.ndarray, smallest: float) -> Cloud:
        count = self.comm.sum(len(blobs))
        low, high = self.comm.bounds(blobs[:, :3] if count else np.zeros((1, 3)))
        if np.abs([low, high]).max() > 1e15:
            raise InputError("the blobs are spread over more than 1e15 radii, which double precision cannot resolve")
        box = self._domain.box and tuple(side / self._unit for side in self._domain.box)
        return Cloud(count, low, high, smallest / self._unit, 1.0, replace(self._domain, box=box))

    def _fmm_is_faster(self) -> bool:
        boundary = self._boundary
        direct = self._cloud.count**2 * boundary.direct_cost(self._single_error < self.tolerance)
        if self.tier >= len(TIERS) or direct < _MIN_PLANNING_COST:
            return False
        cost = self._tree_cost(self.tier)
        if self._copies and cost / _SOLVE_PRODUCTS < 0.9 * direct <= cost:  # a solve, which iterates on rough ones
            cost = self._tree_cost(min(self._rough_settings(0)[0], self.tier))
        return cost < 0.9 * direct

    def _tree_cost(self, tier: int) -> float:
        return self._boundary.plan_grid(self._cloud, self.comm.size, self._boundary.costs(TIERS[tier])).cost

    def _fmm3d_is_better(self) -> bool:
        """Tell whether FMM3D should replace the FMM: it must be faster than the direct sum, and fit in memory."""
        count, (cost, size) = self._cloud.count, cost_and_bytes_per_blob(self.tolerance, self._boundary)
        faster = self._requested_backend != "direct" and cost < count * self._boundary.direct_cost(single=False)
        return faster and size * count / self.comm.size < memory_per_rank(self.comm)

    def _warn_of_direct_sum(self, cause: str, refusal: type[Exception]) -> None:
        """Warn once that the direct sum stands in for the fast one, or refuse if it cannot fit in memory."""
        if self._cache.warned:
            return
        count, available = self._cloud.count, memory_per_rank(self.comm)
        needed = count * BYTES_PER_BLOB
        cost = f"puts all {count:,} blobs on every rank, which takes {_megabytes(needed)} on each"
        if needed > available:
            raise refusal(
                f"{cause}, and the direct sum cannot stand in: it {cost}, and there are {_megabytes(available)}. "
                "Raise the tolerance, or run fewer ranks on each node"
            )
        self._cache.warned = True
        if self.comm.is_root:
            warn(
                f"{cause}, so the direct sum is used. It {cost}, and its time grows with the square of their number. "
                'Raise the tolerance, or ask for backend = "direct"'
            )

    @property
    def backend(self) -> str:
        """The method in use: "direct", "fmm" or "fmm3d"."""
        if self._wants_fmm3d and self._cache.fmm3d_share:
            return "fmm3d"
        return "fmm" if self._wants_fmm and self.tier < len(TIERS) else "direct"

    @property
    def tree(self) -> EssentialTree | None:
        """The tree of the last product, if it had one."""
        return None if self._fast_sum is None else self._fast_sum.tree

    @property
    def is_compressed(self) -> bool:
        """Whether skeletons stood in for any blobs in the last product."""
        return isinstance(self._fast_sum, CompressedSum)

    @property
    def is_cramped(self) -> bool:
        """Whether a small box leaves the fast sum's cells too narrow for the tiers' errors to hold."""
        return self.tree is not None and self.tree.grid.width.min() < 0.99 * MIN_CELL_WIDTH

    def skip_blobs(self) -> None:
        """Let the fast sum leave out work that only the blobs' velocities need, as only the probes' are wanted."""
        self._cloud = replace(self._cloud, probes_only=True)

    def raise_tier(self, error: float) -> None:
        """Go to the next tier, as this one has the relative `error`. After the last, another sum stands in."""
        if self.backend == "fmm3d":
            return self._tighten_fmm3d(error)
        if self.tier == len(TIERS) - 1 and self._fmm3d_is_better():
            self._wants_fmm3d, self._fast_sum = True, None
        elif self.tier == len(TIERS) - 1:
            why = "the box is only a few blobs wide" if self.is_cramped else "the forces' flows nearly cancel"
            reached = f"the fast sum's relative error is {error:.2g} at best, where {self.tolerance:.2g} is needed"
            self._warn_of_direct_sum(f"{why}: {reached}", RunError)
            self._fast_sum = None
        self.tier += 1

    def _tighten_fmm3d(self, error: float) -> None:
        """Lower FMM3D's tolerance as its relative `error` calls for. Past the least, turn to the direct sum."""
        exhausted = self._cache.fmm3d_share * self.tolerance <= MIN_EPS or not 0 < error < math.inf
        if exhausted:
            reached = f"FMM3D's relative error is {error:.2g} at best, where {self.tolerance:.2g} is needed"
            self._warn_of_direct_sum(reached, RunError)
        self._cache.fmm3d_share *= 0 if exhausted else min(0.1, self.tolerance / 4 / error)
        self._fmm3d_backends.clear()

    def _fmm3d_backend(self, relaxation: float) -> Fmm3dBackend:
        eps = self._cache.fmm3d_share * self.tolerance * 10 ** int(math.log10(max(relaxation, 1.0)))
        if eps not in self._fmm3d_backends:
            with self.timers.timing("tree"):
                backend = Fmm3dBackend(self.comm, self._blobs, self._cloud, self._boundary, eps, self.timers)
            self._fmm3d_backends = {eps: backend}
        return self._fmm3d_backends[eps]

    @cached_property
    def _direct(self) -> DirectSum:
        return DirectSum(self.comm, self._blobs, self._cloud, self.tolerance / 10, self.timers)

    @cached_property
    def _placed(self) -> list[tuple[PlacedCopies, np.ndarray]]:
        """The copies of each shape that has skeletons, and how crowded they are."""
        domain = self._cloud.domain
        with self.timers.timing("skeletons"):
            placed = place_copies(self.comm, self._copies, self._origin, self._unit, domain, self._cache.shapes)
            known, shapes = self._cache.neighbours, [copies.shape for copies in placed]
            if not known.keys() >= set(shapes):
                known.update(zip(shapes, count_neighbours(self.comm, placed, domain), strict=True))
            return [(copies, known[copies.shape]) for copies in placed]

    def _tree_sum(self, tier: Tier, blobs: np.ndarray) -> PointSum:
        """Build the fast sum of these blobs or skeleton points. Each tier has its own cells and load balance."""
        comm, timers, balances = self.comm, self.timers, self._cache.balances

        def make(boundary: Boundary, points: np.ndarray, cloud: Cloud) -> Fmm:
            fresh = LoadBalancer(comm, boundary.costs(tier), boundary.top_phase, timers)
            return Fmm(comm, points, cloud, boundary, tier, balances.setdefault((tier, boundary), fresh), timers)

        cloud = self._cloud if blobs is self._blobs else self._measure_cloud(blobs, self._cloud.smallest * self._unit)
        may_skip_tree = self._requested_backend == "auto" and blobs is not self._blobs
        if may_skip_tree and cloud.count**2 * self._boundary.direct_cost(single=True) < _MIN_TREE_COST:
            direct = DirectSum(comm, blobs, cloud, tier.error, timers)
            return TreelessSum(direct, tier, _single_error(cloud) < tier.error)
        return self._boundary.fast_sum(comm, blobs, cloud, tier, make, timers)

    def _new_fast_sum(self, tier: Tier, error: float, products: int) -> PointSum | CompressedSum:
        """Build the fast sum of that tier, with skeletons of that relative error if they pay in so many products."""
        costs = self._boundary.costs(tier)
        levels = [choose_levels(*each, error, costs, self._cloud.domain.depth, products) for each in self._placed]
        shapes = [(copies, found) for (copies, _), found in zip(self._placed, levels, strict=True) if found]
        if not self.comm.any(any(len(copies.first_rows) for copies, _ in shapes)):
            return self._tree_sum(tier, self._blobs)
        displaced = np.broadcast_to(self._damping < 1, (len(self._blobs), 1))[:, 0]
        tree_sum = partial(self._tree_sum, tier)
        return CompressedSum(self.comm, self._blobs, displaced, shapes, self._cloud, error, tree_sum, self.timers)

    def _fast_sum_at(self, tier: Tier) -> PointSum | CompressedSum:
        """Return the fast sum of that tier. Only one is kept, since building one is cheap and its memory is not."""
        if self._fast_sum is None or self._fast_sum.tier != tier:
            self._fast_sum = None  # frees the old one first
            error = self._cache.skeleton_share * self.tolerance * tier.error / TIERS[self.tier].error
            products = 1 if self.has_rough(0) else _SOLVE_PRODUCTS
            with self.timers.timing("tree"):
                self._fast_sum = self._new_fast_sum(tier, min(error, _MAX_SKELETON_ERROR), products)
        return self._fast_sum

    def _normalised(self, forces: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the forces damped and of order one, to keep single precision in range, and the factor for the sum."""
        size = self.comm.max(float(max(forces.max(initial=0.0), -forces.min(initial=0.0)))) or 1.0
        return forces * (self._damping / size), size * self._factor

    def apply(self, forces: np.ndarray, relaxation: float = 1.0) -> np.ndarray:
        """Return the velocities, unchecked. Their error may be `relaxation` times that of the present tier."""
        forces, self._scale = self._normalised(forces)
        if self.backend == "direct":
            velocities = self._direct.apply(forces, self._single_error < self.tolerance * relaxation)
        else:
            with self.comm.limit_blas_threads():
                if self.backend == "fmm3d":
                    velocities = self._fmm3d_backend(relaxation).apply(forces)
                else:
                    velocities = self._fast_sum_at(self._tier_within(relaxation)).apply(forces, relaxation != 1)
        return velocities * (self._scale * self._damping)

    def _rough_settings(self, level: int) -> tuple[int, float]:
        """Return the rough product's tier, and the relative error of its skeletons."""
        tree_error, error = np.divide(ROUGH_ERRORS, self._boundary.error_factor * _ROUGH_LEVEL_RATIO**level)
        return sum(tier.error > tree_error for tier in TIERS), error

    def has_rough(self, level: int) -> bool:
        """Whether `apply_rough` has that level, and is cheaper at it than `apply`."""
        return self.backend == "fmm" and level < _ROUGH_LEVELS and self._rough_settings(level)[0] < self.tier

    def apply_rough(self, forces: np.ndarray, level: int) -> np.ndarray:
        """Return the velocities to within some percent, by a sum that is linear and the same in every call."""
        if level not in self._rough_sums:
            tier, error = self._rough_settings(level)
            with self.timers.timing("tree"):
                self._rough_sums = {level: self._new_fast_sum(TIERS[tier], error, _SOLVE_PRODUCTS)}
        forces, scale = self._normalised(forces)
        with self.comm.limit_blas_threads():
            return self._rough_sums[level].apply(forces, True) * (scale * self._damping)

    def _tier_within(self, relaxation: float) -> Tier:
        """Return the cheapest tier that this relaxation allows, of those that repay building their tables and tree."""
        most = max(min(relaxation, _MAX_RELAXED_TOLERANCE / self.tolerance), 1.0) * TIERS[self.tier].error
        for number in range(0, self.tier - 1, 2):
            if TIERS[number].error <= most:
                self._cache.savings[number] += self.count * (self.tier - number)
                if self._cache.savings[number] > _TABLE_COST:
                    return TIERS[number]
        return TIERS[self.tier]

    def tree_error(self, sample: Callable[[int], np.ndarray]) -> float:
        """Estimate the 2-norm of the tree's error in the last full product. It is infinite without skeletons.

        It is measured on those of this rank's n points in the tree that `sample(n)` chooses.
        """
        latest = self._fast_sum.latest if isinstance(self._fast_sum, CompressedSum) else None
        if latest is None:
            return math.inf
        # The two sums differ on points that overlap an image in a wall, but near pairs replace those terms anyway.
        clear = np.flatnonzero(self._cloud.domain.wall_distance(latest.blobs[:, :3]) >= 2 * latest.blobs[:, 3])
        chosen = clear[sample(len(clear))]
        if not self.comm.any(len(chosen)):
            return math.inf
        targets = latest.blobs[chosen]
        exact = sum_at(self.comm, targets, latest.blobs, latest.forces, self._cloud.domain, self.tolerance / 10)
        sample_factor = math.sqrt(self._cloud.count / self.comm.sum(len(chosen)))
        return self.comm.norm(latest.velocities[chosen] - exact) * sample_factor * self._scale

    def tighten_skeletons(self, error: float) -> None:
        """Ask for more accurate skeletons, because the present ones caused most of this relative error."""
        self._cache.skeleton_share *= min(0.7, 0.4 * self.tolerance / error)
        self._fast_sum = None

    def self_velocity_norm(self, forces: np.ndarray) -> float:
        """Return the 2-norm of the velocities that these forces would give the blobs if each were alone."""
        radii = self._blobs[:, 3:]
        return 4 / 3 * self._factor * self.comm.norm(forces * self._damping / np.where(radii > 0, radii, 1))

    def _sum_at(self, targets: np.ndarray, forces: np.ndarray) -> np.ndarray:
        damped = forces * self._damping
        return self._factor * sum_at(self.comm, targets, self._blobs, damped, self._cloud.domain, self.tolerance / 10)

    def exact_at(self, indices: np.ndarray, forces: np.ndarray) -> np.ndarray:
        """Return the velocities of a few of this rank's blobs, by the direct sum."""
        damping = self._damping[indices] if isinstance(self._damping, np.ndarray) else 1.0
        return damping * self._sum_at(self._blobs[indices], forces)

    def direct_flow(self, points: np.ndarray, forces: np.ndarray) -> np.ndarray:
        """Return the fluid's velocity at this rank's points (m, 3), by the direct sum."""
        probes, damping = self._scaled(points, np.zeros(len(points)))
        return damping * self._sum_at(probes, forces)


def _single_error(cloud: Cloud) -> float:
    """Estimate the direct sum's relative error in single precision. Images count towards the cloud's extent."""
    heights = [float(wall.distance(corner)) for wall in cloud.domain.walls for corner in (cloud.low, cloud.high)]
    spread = max([float((cloud.high - cloud.low).max()), *heights]) / (cloud.smallest or np.nan)
    allowed = spread < 1e5 and cloud.count > _MAX_DOUBLE_ONLY_BLOBS
    return SINGLE_ERROR + SINGLE_ERROR_PER_RADIUS * spread if allowed else math.inf


def _megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f} MB" if size >= 1e7 else f"{size / 1e6:.2g} MB"
