"""Random plants stated in several ways at once. Each result is judged against the plant that made its log."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import ddrci
from ddrci import Data, Polytope, Problem

NOISE, RATE, JOINT = 0.01, 0.6, 1.2


def stated(seed, features, n=2, m=1):
    rng = np.random.default_rng([seed, n, m])
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    A *= rng.uniform(0.7, 1.05) / np.abs(np.linalg.eigvals(A)).max()
    slope = 0.05 * rng.normal(size=(n, n + m)) * ("parameter" in features)
    load = 0.02 * rng.normal(size=n) * ("exogenous" in features)
    rest = rng.normal(0, 30, n + m) * ("offset" in features)
    E = rng.normal(size=(n, 1)) if "flat" in features else np.eye(n)
    cost = solve_discrete_are(A, B, np.eye(n), np.eye(m))
    K = -np.linalg.solve(np.eye(m) + B.T @ cost @ B, B.T @ cost @ A)

    def step(x, u, p, d, w):
        return rest[:n] + (np.c_[x, u] - rest) @ (np.c_[A, B] + p * slope).T + d * load + NOISE * E @ w

    T = 150 * n
    x, u, (p, d) = [rest[None, :n]], [], rng.uniform(-1, 1, (2, T))
    for k in range(T):
        u.append(rest[n:] + (x[-1] - rest[:n]) @ K.T + rng.uniform(-1, 1, m))
        x.append(step(x[-1], u[-1], p[k], d[k], rng.uniform(-1, 1, E.shape[1])))
    signals, options = {}, {"offset": "offset" in features}
    if "parameter" in features:
        signals["parameters"], options["parameter_limits"] = p, 1
    if "exogenous" in features:
        signals["exogenous"], options["exogenous_limits"] = d, [[-0.5, 1]]
    if "rate" in features:
        options["rate_limits"] = RATE
    output = np.r_[0.5, np.zeros(n - 1), np.ones(m) / m]
    if "joint" in features:
        options["joint_limits"] = Polytope([output, -output], JOINT + np.array([1, -1]) * (output @ rest))
    ends = [(at - half, at + half) for at, half in zip(rest, [2] * n + [1] * m, strict=True)]
    states = {f"x{k + 1}": ends[k] for k in range(n - ("open" in features))}
    disturbance = (NOISE * E) @ Polytope.box(-np.ones(E.shape[1]), np.ones(E.shape[1]))
    problem = Problem(Data(np.vstack(x), np.vstack(u), **signals), states, ends[n:], disturbance, **options)
    extremes = list(product([-1, 1], [-0.5, 1], map(np.array, product([-1, 1], repeat=E.shape[1]))))
    return SimpleNamespace(problem=problem, step=step, extremes=extremes, rest=rest, output=output, features=features)


def assert_within_limits(plant, x, u, last):
    n, z = x.shape[1], np.c_[x, u] - plant.rest
    assert np.abs(z[:, : n - ("open" in plant.features)]).max() <= 2 and np.abs(z[:, n:]).max() <= 1
    assert "joint" not in plant.features or np.abs(z @ plant.output).max() <= JOINT
    assert "rate" not in plant.features or np.abs(u - last).max() <= RATE


def assert_invariant(plant, result):
    n, whole = plant.problem.measured, result.set.vertices
    u = result.control(whole)
    assert_within_limits(plant, whole[:, :n], u, whole[:, n:])
    for extreme in plant.extremes:
        following = np.c_[plant.step(whole[:, :n], u, *extreme), u][:, : plant.problem.n]
        assert result.set.contains(following, tolerance=0).all()


def assert_filtered(plant, result, realtime):
    rng, guard = np.random.default_rng(0), ddrci.SafetyFilter(result, realtime=realtime)
    x, last = result.operating_point[0][None, : plant.problem.measured], None
    for wanted in np.repeat(rng.normal(0, 5, (12, plant.problem.m)), 10, axis=0):
        u = guard(x[0], result.operating_point[1] + wanted)[None]
        assert_within_limits(plant, x, u, u if last is None else last)
        assert last is None or guard.miss <= 1 + 1e-6
        x, last = plant.step(x, u, *plant.extremes[rng.integers(len(plant.extremes))]), u


def check(plant, folder):
    result = ddrci.solve(plant.problem)
    assert_invariant(plant, result)
    result.save(folder / "result.json")
    loaded = ddrci.Result.load(folder / "result.json")
    assert loaded.volume == pytest.approx(result.volume) and loaded.problem.assumptions == plant.problem.assumptions
    assert_filtered(plant, result, realtime=False)
    assert_filtered(plant, loaded, realtime=True)
    return result


@pytest.mark.parametrize(
    "features", ["rate offset open", "parameter exogenous offset joint", "flat joint open", "parameter rate flat"]
)
def test_a_result_holds_for_its_plant_when_saved_and_filtered(features, tmp_path):
    check(stated(0, features.split()), tmp_path)
