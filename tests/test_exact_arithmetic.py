"""`certify` against a checker in exact fractions, on problems with wild scales that are safe or unsafe by a hair."""

from types import SimpleNamespace

import numpy as np
import pytest
import rational
from rational import exact

from ddrci import Data, Polytope, Problem, VertexLaw, certify

FORGIVEN = 2e-11  # Of the set's width


def rows_of(A, b):
    return exact(np.c_[A, b].tolist())


def wild_loop(rng, n, far, thin):
    """A loop that contracts a polytope, restated in wild units, `far` from the origin and squeezed to be `thin`."""
    units, input_unit = 10.0 ** rng.integers(-6, 7, n), 10.0 ** rng.integers(-6, 7)
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0] if thin < 1 else np.eye(n)
    T = units[:, None] * turn * np.r_[thin, np.ones(n - 1)]
    back = turn.T / np.r_[thin, np.ones(n - 1)][:, None] / units
    x0, u0 = far * units * rng.normal(size=n), far * input_unit * rng.normal(size=1)
    B, K = T @ rng.normal(size=(n, 1)) / input_unit, input_unit * rng.normal(0, 0.1, (1, n)) @ back
    A = T @ rng.uniform(-0.1, 0.1, (n, n)) @ back - B @ K
    normals = np.vstack([np.eye(n), -np.eye(n), rng.normal(size=(1, n))]) @ back
    bounds = rng.uniform(0.8, 1.2, len(normals)) + normals @ x0
    loop = SimpleNamespace(A=A, B=B, c=x0 - A @ x0 - B @ u0, K=K, x0=x0, u0=u0, T=T, input_unit=input_unit)
    loop.region = Polytope(np.vstack([normals, normals[0]]), np.append(bounds, bounds[0] + 1e12))
    loop.rows = rows_of(normals, bounds)
    loop.pairs = rational.pairs(loop.rows, exact(K), exact(x0), exact(u0))
    return loop


def limits_near(loop, normals, excess, rng):
    """Rows that the set passes by this share of its width along the first, and that are far from it elsewhere."""
    ends = [rational.ends(exact(normal), loop.pairs) for normal in normals]
    shares = np.r_[excess, -(10.0 ** rng.integers(0, 12, len(normals) - 1))]
    return np.array(
        [float(high - exact(share) * (high - low)) for (low, high), share in zip(ends, shares, strict=True)]
    )


def disturbance_size(loop, models, corners, excess):
    """The factor on `corners` at which the next state passes some facet by this share of the set's width."""
    sizes = []
    for *normal, bound in loop.rows:
        low, high = rational.ends(normal, loop.pairs)
        room = (
            bound + exact(excess) * (high - low) - rational.step_reach(normal, loop.pairs, models, [[0] * len(normal)])
        )
        sizes.append(room / max(rational.ends(normal, corners)[1], exact(1e-300)))
    return float(min(sizes))


def check_known_plant(seed):
    rng = np.random.default_rng(seed)
    n, (far, thin) = 1 + seed % 3, [(0, 1), (1e4, 1), (1e9, 1), (0, 1e-6), (1e2, 1e-4)][seed // 3 % 5]
    loop = wild_loop(rng, n, far, thin)
    models = [[row] for row in exact(np.c_[loop.A, loop.B, loop.c])]
    H = rng.normal(size=(2, n)) @ np.linalg.inv(loop.T)
    G = np.array([[1.0], [-1.0]]) * rng.choice([-1, 1])
    shape = np.vstack([-np.eye(n), np.ones(n), np.eye(n)[0]]) @ np.linalg.inv(loop.T)
    corners = rational.vertices(rows_of(shape, np.r_[np.zeros(n), 1, 1e12]))
    verdicts = []
    for broken in range(4):
        excess = np.where(np.arange(3) == broken, 10.0 ** rng.integers(-12, -4), -1e-5)
        h, g = limits_near(loop, H, excess[0], rng), limits_near(loop, np.c_[0 * H, G], excess[1], rng)
        w = np.r_[np.zeros(n), disturbance_size(loop, models, corners, excess[2]), 1e12]
        plant = loop.A, loop.B, Polytope(H, h), Polytope(G, g), Polytope(shape, w)
        problem = Problem.from_model(*plant, c=loop.c, operating_point=(loop.x0, loop.u0))
        limits = rows_of(H, h) + rows_of(np.c_[0 * H, G], g)
        worst = rational.worst_excess(loop.rows, loop.pairs, limits, models, rational.vertices(rows_of(shape, w)))
        verdicts.append(certify(problem, loop.region, loop.K).holds)
        assert verdicts[-1] == (worst <= FORGIVEN) or -1e-7 < worst <= FORGIVEN
        corner_pairs = np.array(loop.pairs, dtype=float)
        if certify(problem, loop.region, VertexLaw(corner_pairs[:, :n], corner_pairs[:, n:])).holds:
            disturbances = rational.vertices(rows_of(shape, w))
            assert rational.worst_excess(loop.rows, exact(corner_pairs), limits, models, disturbances) <= FORGIVEN
    return verdicts


def check_log(seed):
    rng = np.random.default_rng(seed)
    n, far = [(1, 0), (2, 0), (1, 1e3), (1, 1e7), (3, 0), (2, 1e5)][seed % 6]
    loop, count = wild_loop(rng, n, far, 1), n + 2 + bool(far)
    X = loop.x0 + rng.normal(0, 30, (count, n)) @ loop.T
    U = loop.u0 + rng.normal(0, 30, (count, 1)) * loop.input_unit
    half = 0.01 * np.diag(loop.T)
    X_plus = X @ loop.A.T + U @ loop.B.T + loop.c + rng.uniform(-0.9, 0.9, (count, n)) * half
    models = rational.models_of_log(exact(np.c_[X, U, np.ones((count, int(bool(far))))]), exact(X_plus), exact(half))
    corners = rational.vertices(rows_of(np.vstack([np.eye(n), -np.eye(n)]), np.r_[half, half]))
    data = Data.from_matrices(X_plus.T, X.T, U.T)
    states = Polytope.box(loop.x0 - 200 * half, loop.x0 + 200 * half)
    inputs = Polytope.box(loop.u0 - 9 * loop.input_unit, loop.u0 + 9 * loop.input_unit)
    problem = Problem(data, states, inputs, half, bool(far), (loop.x0, loop.u0))
    reaches = [(rational.step_reach(row[:-1], loop.pairs, models, corners), row) for row in loop.rows]
    middles = [rational.dot(row[:-1], exact(loop.x0)) for row in loop.rows]
    level = max((reach - middle) / (row[-1] - middle) for (reach, row), middle in zip(reaches, middles, strict=True))
    return certify(problem, loop.region, loop.K).invariance - float(level)


@pytest.mark.parametrize("seed", range(15))
def test_the_verdict_is_that_of_exact_arithmetic(seed):
    assert check_known_plant(seed)[-1]  # The last of its problems is safe


@pytest.mark.parametrize("seed", range(6))
def test_the_level_from_a_log_is_just_above_the_exact_one(seed):
    assert -1e-12 <= check_log(seed) <= 1e-5
