"""A large first solve in two rounds, against one round with the direct sum."""

from helpers import error

import hpc_swim as hs
from hpc_swim.mobility import TIERS, Product
from hpc_swim.solver import two_rounds


def test_a_rough_round_leaves_one_checked_product_at_the_full_tier(monkeypatch):
    def simulation(*solver):
        swimmers = hs.Population(hs.Squirmer(blobs=12, b2=-1), count=300, volume_fraction=0.1)
        return hs.Simulation(hs.Case([swimmers], hs.Time(0.02), solver=hs.Solver(*solver)))

    def recorded(product, forces, slack=1.0):
        errors.append(max(slack, 1) * TIERS[product.tier].error)
        return apply(product, forces, slack)

    exact, errors, apply = simulation(1e-7, "direct").velocities(), [], Product.apply
    monkeypatch.setattr(two_rounds, "MANY_BLOBS", 3600)
    monkeypatch.setattr(Product, "apply", recorded)
    fast = simulation(1e-4, "fmm")
    assert error(fast.velocities(), exact) < 1e-4
    assert 0 < fast._stepper.solver._series.error < 5e-5
    assert sum(allowed < 10 * min(errors) for allowed in errors) == 1 < fast._stepper.effort.products <= len(errors)
