from itertools import product
from math import factorial

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

from ddrci import InvalidInput, Polytope
from ddrci._numerics.lp import maximize_each


@pytest.mark.parametrize("n", [2, 3, 4, 5])
@pytest.mark.parametrize("seed", range(5))
def test_hull_of_points_is_recovered_in_any_units_and_position(n, seed):
    rng = np.random.default_rng([n, seed])
    hull = ConvexHull(rng.normal(size=(4 * n, n)))
    scale = 10.0 ** rng.integers(-6, 7, n)
    shift = scale * rng.normal(0, 100, n)
    A = hull.equations[:, :-1] / scale
    weights = 10.0 ** rng.integers(-5, 6, len(A))
    polytope = Polytope(A * weights[:, None], (A @ shift - hull.equations[:, -1]) * weights)
    found, wanted = (polytope.vertices - shift) / scale, hull.points[hull.vertices]
    distances = np.abs(found[:, None] - wanted).max(axis=2)
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-7
    assert polytope.volume == pytest.approx(hull.volume * scale.prod(), rel=1e-7)


@pytest.mark.parametrize("n", range(1, 7))
def test_simplex_and_cross_polytope_volumes(n):
    simplex = Polytope(np.vstack([-np.eye(n), np.ones(n)]), np.r_[np.zeros(n), 1])
    cross = Polytope(list(product([-1, 1], repeat=n)), np.ones(2**n))
    assert simplex.volume == pytest.approx(1 / factorial(n), rel=1e-9) and len(simplex.vertices) == n + 1
    assert cross.volume == pytest.approx(2**n / factorial(n), rel=1e-8) and len(cross.vertices) == 2 * n


def test_repeated_and_touching_rows_are_redundant():
    A = [[1, 0], [2, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [0, 0]]
    square = Polytope(A, [1, 2, 1, 1, 1, 2, 3])
    assert len(square.reduced().b) == 4 and square.reduced().volume == pytest.approx(4)


def test_too_many_vertices_are_refused_and_the_volume_says_it_is_estimated():
    rows = np.random.default_rng(0).normal(size=(300, 8))
    box = Polytope.box(-np.ones(8), np.ones(8))
    padded = Polytope(np.vstack([box.A, rows]), np.r_[box.b, 0.99 * np.abs(rows).sum(axis=1)])  # Chips the corners
    with pytest.raises(InvalidInput, match="too many vertices"):
        len(padded.vertices)
    assert padded.volume_is_estimate and "estimated" in repr(padded)
    assert padded.volume == pytest.approx(256, rel=0.02)


def test_contains_is_tight_far_from_the_origin_and_refuses_nan():
    interval = Polytope.box([1e6 - 1], [1e6 + 1])
    assert interval.contains([1e6 + 1, 1e6 + 1.000001, np.nan, np.inf]).tolist() == [True, False, False, False]


@pytest.mark.parametrize("seed", range(10))
def test_batched_lps_agree_with_scipy_on_degenerate_polytopes(seed):
    rng = np.random.default_rng(seed)
    G, C = rng.integers(-1, 2, (80, 5)).astype(float), rng.integers(-1, 2, (15, 5)).astype(float)
    bounds, _ = maximize_each(C, G, np.ones(80), 10)
    assert bounds == pytest.approx([-linprog(-c, G, np.ones(80), bounds=(-10, 10)).fun for c in C], abs=1e-9)
