"""The algebra of sets, against plain LPs and hulls on small sets of every kind."""

import pickle
from itertools import product

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import block_diag
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

from ddrci import InvalidInput, Polytope

KINDS = ["box", "open box", "rows", "flat rows", "unbounded", "flat unbounded", "empty", "point", "points", "zonotope"]


def any_set(kind, n, rng):
    """Small whole numbers make ties, parallel rows and degenerate vertices common."""
    inside = rng.integers(-2, 3, n).astype(float)
    low, high = inside - rng.integers(0, 3, n), inside + rng.integers(0, 3, n)
    if kind == "box":
        return Polytope.box(low, high)
    if kind == "open box":
        return Polytope.box(np.where(rng.random(n) < 0.5, -np.inf, low), np.where(rng.random(n) < 0.5, np.inf, high))
    if kind in ("point", "points"):
        return Polytope.from_vertices(rng.integers(-3, 4, (1 if kind == "point" else rng.integers(2, 9), n)) / 3)
    if kind == "zonotope":
        size = rng.integers(1, n + 3)
        return (rng.integers(-2, 3, (n, size)) / 10) @ Polytope.box(-np.ones(size), 2 * np.ones(size))
    A = rng.integers(-2, 3, (rng.integers(1, n + 2), n))
    if "unbounded" not in kind:
        A = np.vstack([A, np.eye(n), -np.eye(n)])
    b = A @ inside + rng.integers(1, 4, len(A))
    if "flat" in kind or kind == "empty":
        A, b = np.vstack([A, -A[0]]), np.append(b, -A[0] @ inside - (kind == "empty"))
        b[0] = A[0] @ inside
    return Polytope(A, b)


def reach(A, b, directions):
    """The support function by SciPy's LP: -inf on an empty set, and inf where it has no end."""
    if linprog(np.zeros(A.shape[1]), A, b, bounds=(None, None)).status == 2:
        return np.full(len(directions), -np.inf)
    found = [linprog(-d, A, b, bounds=(None, None)) for d in directions]
    return np.array([-lp.fun if lp.status == 0 else np.inf for lp in found])


def assert_is_image(result, A, b, M, rng):
    """`result` is M {x: A x ≤ b}, as it stands and when it is built again from its rows."""
    directions = np.vstack([result.A[rng.permutation(len(result.A))[:2]], rng.integers(-2, 3, (3, len(M)))])
    directions = np.vstack([directions, -directions[0]])
    wanted = reach(A, b, np.round(directions @ M, 13))
    for polytope in (result, Polytope(result.A, result.b)):
        assert polytope.geometry.extent(directions) == pytest.approx(wanted, abs=1e-7)
        if polytope.is_bounded and not polytope.is_empty:
            assert (directions @ polytope.vertices.T).max(axis=1) == pytest.approx(wanted, abs=1e-7)
            assert polytope.contains(result.vertices).all() and polytope.volume == pytest.approx(result.volume)
            assert len(polytope.vertices) == len(result.vertices)


def check_image(kind, n, rng):
    S, rank = any_set(kind, n, rng), rng.integers(1, n + 1)
    M = rng.integers(-2, 3, (rng.integers(1, 5), rank)) / 10 @ rng.integers(-2, 3, (rank, n)).astype(float)
    M = np.round(M, 12)
    assert_is_image(M @ S, S.A, S.b, M, rng)


def check_pair(kind, other, n, rng):
    S, T = any_set(kind, n, rng), any_set(other, n, rng)
    total, difference, both = S + T, S - T, S & T
    assert_is_image(total, block_diag(S.A, T.A), np.r_[S.b, T.b], np.tile(np.eye(n), 2), rng)
    assert both.is_empty == (reach(both.A, both.b, np.zeros((1, n)))[0] < 0)
    assert both <= S and both <= T
    assert (S <= T) == (T >= S) == bool((reach(S.A, S.b, T.A) <= T.b + 1e-7).all())
    assert difference + T <= S
    assert S <= total - T  # noqa: SIM300
    if T.is_bounded and not T.is_empty:
        assert total - T <= S


@pytest.mark.parametrize("kind", KINDS)
def test_images_agree_with_plain_lps(kind):
    for n in (1, 2, 3):
        check_image(kind, n, np.random.default_rng([n, KINDS.index(kind)]))


@pytest.mark.parametrize("kind", KINDS)
def test_sums_differences_and_containment_agree_with_plain_lps(kind):
    rng = np.random.default_rng(KINDS.index(kind))
    for n in (1, 2, 3):
        check_pair(kind, rng.choice(KINDS), n, rng)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_hull_has_the_given_vertices_in_any_units(n):
    rng = np.random.default_rng(n)
    points, units = rng.normal(size=(30, n)), 10.0 ** rng.integers(-8, 9, n)
    hull, polytope = ConvexHull(points), Polytope.from_vertices((points + 100) * units)
    assert sorted(polytope.vertices.tolist()) == sorted(((points + 100) * units)[hull.vertices].tolist())
    assert polytope.volume == pytest.approx(hull.volume * units.prod()) and len(polytope.b) == len(hull.equations)
    assert polytope.contains(polytope.vertices, tolerance=0).all()


@pytest.mark.parametrize(("columns", "rank"), [(1, 1), (5, 5), (5, 2), (12, 12), (12, 7), (14, 12), (40, 12)])
def test_a_disturbance_matrix_has_exact_support_in_twelve_dimensions(columns, rank):
    rng = np.random.default_rng([columns, rank])
    E = 10.0 ** rng.integers(-4, 5, (12, 1)) * (rng.normal(size=(12, rank)) @ rng.normal(size=(rank, columns)))
    W, T = E @ Polytope.box(-np.ones(columns), np.ones(columns)), rng.normal(size=(12, 12))
    directions = rng.normal(size=(5, 12)) / np.abs(E).sum(axis=1)
    exact = np.abs(directions @ E).sum(axis=1)
    assert W.support(directions) == pytest.approx(exact, rel=1e-13)
    assert (W.support_points(directions) * directions).sum(axis=1) == pytest.approx(exact, rel=1e-13)
    for moved in (T @ W, W.transformed(T), pickle.loads(pickle.dumps(T @ W))):
        assert moved.support(directions) == pytest.approx(np.abs(directions @ T @ E).sum(axis=1), rel=1e-11)
    assert W.geometry.solid == (rank == 12) and "12-D" in repr(W)
    corner = E @ np.sign(directions[0] @ E)
    assert W.contains([corner, 0.5 * corner, 1.001 * corner]).tolist() == [True, True, False]
    if columns < 40:
        assert Polytope(W.A, W.b).support(directions) == pytest.approx(exact, rel=1e-8)


def test_shadow_of_a_set_with_too_many_vertices():
    rng = np.random.default_rng(0)
    S = Polytope(rng.normal(size=(100, 10)), np.ones(100))
    shadow, directions = S.project([3, 0]), rng.normal(size=(10, 2))
    assert (directions @ shadow.vertices.T).max(axis=1) == pytest.approx(S.support(directions @ np.eye(10)[[3, 0]]))


def test_a_long_chain_gathers_no_error():
    A, W = np.array([[0.8, 0.3], [-0.3, 0.8]]), Polytope.from_vertices([[0, 0], [1, 0], [0, 1]])
    S, exact = W, W.support([[1, 2]])
    for k in range(1, 30):
        S, exact = A @ S + W, exact + W.support([[1, 2]] @ np.linalg.matrix_power(A, k))
    assert (S.vertices @ [1, 2]).max() == pytest.approx(exact[0], rel=1e-9)


def test_vectors_numbers_and_other_matrices_are_operands():
    S = Polytope.box([0, 0], [1, 2])
    assert (np.array([1, 1]) + S - [0, 3]).bounds.tolist() == [[1, -2], [2, 0]]
    assert (np.float64(2) * -S).bounds.tolist() == [[-2, -4], [0, 0]] and (0 * S).volume == 0
    assert (sparse.csr_matrix([[1, 1]]) @ S).bounds.tolist() == ([1, 1] @ S).bounds.tolist() == [[0], [3]]
    assert sorted(sum([S, S]).vertices.tolist()) == sorted(map(list, product([0, 2], [0, 4])))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda S: S + Polytope.box([0], [1]), "dimensions 2 and 1"),
        (lambda S: S <= Polytope.box([0], [1]), "dimensions 2 and 1"),  # noqa: SIM300
        (lambda S: np.eye(3) @ S, "shape"),
        (lambda S: S + [1, 2, 3], "shape"),
        (lambda S: S.project([2]), "indices from 0 to 1"),
        (lambda S: S.project(["x1"]), "indices"),
        (lambda S: S.transformed([[1, 1], [1, 1]]), "W @ S"),
        (lambda S: Polytope.from_vertices([[0, np.inf]]), "finite"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(InvalidInput, match=message):
        mistake(Polytope.box([0, 0], [1, 2]))


def check_points(kind, n, rng):
    """Preimage, section, centre and nearest point, each against its definition."""
    S, M = any_set(kind, n, rng), rng.integers(-2, 3, (n, rng.integers(1, 4)))
    points = rng.integers(-4, 5, (30, M.shape[1])) / 2 + 1 / 64
    assert np.array_equal((S @ M).contains(points), S.contains(points @ M.T))
    assert S.equals(Polytope(np.tile(S.A, (2, 1)), np.tile(S.b, 2)))
    if S.is_empty:
        with pytest.raises(InvalidInput, match="empty"):
            S.nearest(np.zeros(n))
        return
    assert np.vstack([-S.bounds[0], S.bounds[1]]).ravel() == pytest.approx(
        reach(S.A, S.b, np.vstack([-np.eye(n), np.eye(n)])), abs=1e-7
    )
    for x in rng.normal(0, 4, (3, n)):
        nearest = S.nearest(x)
        assert (S.A @ nearest <= S.b + 1e-9).all()
        near = S & Polytope.box(nearest - 1, nearest + 1)
        assert reach(near.A, near.b, (x - nearest)[None]) == pytest.approx((x - nearest) @ nearest, abs=1e-6)
    if n > 1 and S.geometry.has_interior:
        rest = rng.normal(0, 2, (30, n - 1))
        assert np.array_equal(S.slice({-1: 0.3}).contains(rest), S.contains(np.c_[rest, np.full(30, 0.3)]))
    norms = np.linalg.norm(S.A, axis=1)
    ball = linprog(-np.eye(n + 1)[-1], np.c_[S.A, norms], S.b, bounds=(None, None))
    if ball.status == 0 and (S.is_bounded or S.geometry.has_interior):
        assert (S.A @ S.center + norms * ball.x[-1] <= S.b + 1e-7).all()
    elif ball.status:
        with pytest.raises(InvalidInput, match="no centre"):
            _ = S.center


@pytest.mark.parametrize("kind", KINDS)
def test_everyday_operations_agree_with_their_definitions(kind):
    for n in (1, 2, 3):
        check_points(kind, n, np.random.default_rng([n, KINDS.index(kind)]))


def test_centres_of_oblong_flat_and_far_sets():
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    assert Polytope.box([0, 0], [8, 2]).transformed(turn).center == pytest.approx(turn @ [4, 1])
    assert Polytope.from_vertices([[0, 0, 1], [4, 0, 1], [0, 3, 1]]).center == pytest.approx([1, 1, 1])
    small = Polytope([[-1, 0], [0, -1], [3, 4]], [0, 0, 12e-6]) + [1e3, 0]
    assert (small.center - [1e3, 0]) / 1e-6 == pytest.approx([1, 1], rel=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda S: S @ np.eye(3), "shape"),
        (lambda S: S.slice([0, 1]), "dict"),
        (lambda S: S.slice({2: 0}), "indices"),
        (lambda S: S.slice({0: 0, 1: 0}), "leave one"),
        (lambda S: S.slice({0: np.nan}), "values"),
        (lambda S: S.nearest([0, np.nan]), "x"),
        (lambda S: S.equals(3), "two polytopes"),
        (lambda S: np.zeros((2, 2)) in S, "one point"),
        (lambda S: S in S, "T <= S"),
    ],
)
def test_bad_operands_of_the_everyday_operations(call, message):
    with pytest.raises(InvalidInput, match=message):
        call(Polytope.box([0, 0], [1, 1]))


def test_a_flat_set_comes_back_from_a_sum_as_a_slab_of_rounding():
    S = Polytope.box([0, -2, -2, -4], [2, 1, 1, 0]) & Polytope([[-2, 1, -1, -1], [2, -1, 1, 1]], [0, 0])
    T = Polytope.box([-4, -1, -2, -3], [0, 2, 0, 1]) & Polytope([[-1, -1, 2, 0]], [1])
    assert ((S + T) - T).equals(S)
