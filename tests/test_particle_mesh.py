"""Fourier sums through B-splines, against the sums themselves."""

import numpy as np
import pytest
from helpers import error
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_swim.mobility.boundaries.particle_mesh import PlaneMesh, PlaneTransform, VolumeSplines, spline_spectrum

MODES = np.array([[0, 1], [0, 2], [1, -2], [1, 0], [2, 1]]).T


def plane_errors(order, levels, real):
    """The errors of both transforms, for points that lie in several periods."""
    rng = np.random.default_rng(order)
    fractions, vectors, factors = rng.uniform(-2, 3, (2, 9)), rng.normal(size=(3, 9)), rng.normal(size=(9, levels))
    waves = rng.normal(size=(3, levels, 10)).view(complex)
    transform = PlaneTransform(PlaneMesh(np.array([15, 16]), order, MODES), fractions, factors.astype(real))
    phases = np.exp(2j * np.pi * fractions.T @ MODES)
    return (
        error(transform.to_modes(vectors), np.einsum("mn,nk,nw->mkw", vectors, factors, phases.conj())),
        error(transform.to_points(waves), 2 * np.einsum("mkw,nk,nw->mn", waves, factors, phases).real),
    )


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(2, 20), st.integers(1, 20), st.sampled_from([np.float32, np.float64]))
def test_the_transforms_in_a_plane_err_as_their_order_says(order, levels, real):
    assert max(plane_errors(order, levels, real)) < 2 * (2 / 13) ** order + 100 * np.finfo(real).eps


def volume_error(shape, order):
    """The error of the longest wave along all three axes."""
    rng = np.random.default_rng(order)
    fractions, values, shape = rng.uniform(-2, 3, (3, 9)), rng.normal(size=9), np.array(shape)
    found = np.fft.fftn(VolumeSplines(shape, order, fractions).spread(values))[1, 1, 1]
    exact = values @ np.exp(-2j * np.pi * fractions.sum(axis=0))
    return abs(found / spline_spectrum(np.ones(3), shape, order).prod() - exact) / np.abs(values).sum()


SHAPES = st.tuples(*[st.integers(4, 25)] * 3)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(SHAPES, st.integers(2, 20))
def test_spreading_keeps_a_long_wave_even_if_the_splines_are_wider_than_the_mesh(shape, order):
    assert volume_error(shape, order) < 6 * (min(shape) - 1.0) ** -order + 1e-13


@settings(max_examples=20, deadline=None, derandomize=True)
@given(SHAPES, st.integers(2, 20), st.integers(0, 9))
def test_interpolating_is_the_transpose_of_spreading(shape, order, count):
    rng = np.random.default_rng(count)
    splines = VolumeSplines(np.array(shape), order, rng.uniform(-2, 3, (3, count)))
    values, mesh = rng.normal(size=count), rng.normal(size=shape)
    assert values @ splines.interpolate(mesh) == pytest.approx(np.vdot(splines.spread(values), mesh), abs=1e-13)
