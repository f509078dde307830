"""The controller, both filters, the safe pairs and replay, on true plants with every kind of limit and model."""

import numpy as np
import pytest
from loops import CART, KINDS, Loop, loop, worst_level

from ddrci import Data, InvalidInput, Polytope, Problem, Result, SafetyFilter, plant, solve
from ddrci._filter.pairs import safe_pairs
from ddrci._filter.projection import _in_space, project
from ddrci._identify.thinning import thin
from ddrci.controller import Controller
from ddrci.replay import Replay


def filtered(true, steps, told=False, **options):
    """A reckless run: the filter, and rows of measurements, whole states and inputs."""
    guard, states = SafetyFilter(true.result, **options), []

    def choose(y, wanted, draws):
        u = guard(y, wanted, **({"parameters": true.p * draws[0], "exogenous": draws[1]} if told else {}))
        states.append(guard.state)
        assert len(states) % 10 or guard.miss <= 1
        return u

    y, u = true.run(choose, steps)
    return guard, y, np.array(states), u


@pytest.mark.parametrize("realtime", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_reckless_run_keeps_every_limit_and_reaches_the_boundary(kind, realtime):
    true = loop(kind)
    guard, y, x, u = filtered(true, 400, realtime=realtime)
    true.check_limits(y, u)
    assert 0.98 < worst_level(true.result, x, u).max() <= 1 and guard.fallbacks == 0


@pytest.mark.parametrize("kind", KINDS)
def test_the_controller_keeps_every_limit(kind):
    true = loop(kind)
    step = Controller(true.result)

    def choose(y, wanted, draws):
        u = step(y)
        assert np.allclose(u, true.result.control(step.state), rtol=1e-12, atol=1e-12)
        return u

    true.check_limits(*true.run(choose, 60))


@pytest.mark.parametrize("kind", ["plain", "vertex law", "offset", "unlimited", "models", "parameters"])
def test_real_time_corrects_little_more_and_is_safe_at_the_vertices(kind):
    true = loop(kind)
    result, wanted = true.result, true.wishes(300)[0].clip(true.start_input - 1, true.start_input + 1)
    exact, quick = SafetyFilter(result), SafetyFilter(result, realtime=True)
    states = filtered(true, 300)[1]
    sizes = [
        sum(np.linalg.norm(guard(x, u) - u) for x, u in zip(states, wanted, strict=True)) for guard in (exact, quick)
    ]
    assert sizes[0] - 1e-5 <= sizes[1] <= 1.1 * sizes[0]
    corners = result.set.vertices[:100]
    inputs = np.array([quick(x, u) for x, u in zip(corners, 3 * wanted, strict=False)])
    assert worst_level(result, corners, inputs).max() <= 1 + 1e-10


def test_at_its_cap_the_real_time_filter_gives_the_law(monkeypatch):
    result = loop("plain").result
    guard, x = SafetyFilter(result, realtime=True), 0.99 * result.set.vertices[0]
    monkeypatch.setattr("ddrci._filter.projection._ROUNDS", 0)
    assert np.allclose(guard(x, -9 * result.control(x)), result.control(x))
    assert guard.status == "fallback" and guard.fallbacks == 1


@pytest.mark.parametrize("realtime", [False, True])
def test_told_the_present_signals_it_corrects_less(realtime):
    true = loop("parameters")
    true.check_limits(*filtered(true, 200, told=True, realtime=realtime)[1::2])
    guard, x = SafetyFilter(true.result, realtime=realtime), np.array([0, 0.7])
    told = [{}, {"parameters": -0.1}, {"parameters": -0.1, "exogenous": -1}]
    blind, half, whole = (guard(x, 1, **values) for values in told)
    assert blind + 0.1 < half < whole - 0.1
    assert 0.99 < worst_level(true.result, x, whole, true.result.problem.models.at(np.array([-0.1, -1]))) <= 1
    for values, message in [({"parameters": 0.11}, "outside its limits"), ({"exogenous": np.nan}, "NaN")]:
        with pytest.raises(InvalidInput, match=message):
            guard(x, 1, **values)
    for kind in ("offset", "models"):
        with pytest.raises(InvalidInput, match="Leave out parameters="):
            SafetyFilter(loop(kind).result)(loop(kind).start + np.zeros(2), 0, parameters=0)


@pytest.mark.parametrize("realtime", [False, True])
@pytest.mark.parametrize("kind", ["rates", "joint", "vertex law", "unlimited", "memory"])
def test_outside_the_set_the_input_and_rate_limits_still_hold(kind, realtime):
    true = loop(kind)
    problem, guard = true.result.problem, SafetyFilter(true.result, strict=False, realtime=realtime)
    rng, inputs = np.random.default_rng(0), []
    for size in (0, 30, 1e4, 1e300, 30, 30):
        inputs.append(guard(true.start + size * rng.normal(size=problem.measured), rng.normal(size=problem.m)))
        assert (guard.status == "outside") == (size > 0)
    assert problem.input_limits.contains(inputs, tolerance=0).all()
    if problem.rate_limits is not None:
        changes = np.diff(inputs, axis=0)
        assert (problem.rate_limits[:, 0] <= changes).all() and (changes <= problem.rate_limits[:, 1]).all()


@pytest.mark.parametrize("kind", ["memory", "joint"])
def test_bad_calls_leave_the_memory_as_it_was(kind):
    true = loop(kind)
    guard = SafetyFilter(true.result)

    def choose(y, wanted, draws):
        for bad in [(y * np.nan, wanted), (y, np.inf), (y + 50, wanted), (np.r_[y, 0], wanted), (y, "up")]:
            with pytest.raises(InvalidInput):
                guard(*bad)
        for history in ("past", (y, []), ([y * np.nan], [wanted]), Data(np.zeros((9, 3)), np.zeros(8))):
            with pytest.raises(InvalidInput):
                guard.reset(history)
        u = guard(y, wanted)
        applied, u[:] = u.copy(), 99  # Nor may the caller's own array be kept
        return applied

    assert np.array_equal(true.run(choose, 20)[1], filtered(true, 20)[3])


@pytest.mark.parametrize("kind", ["memory", "joint"])
def test_taking_over_from_a_history(kind):
    true = loop(kind)
    _, y, x, u = filtered(true, 60)
    for history in (Data(y, u), (y, u[:-1]), (y[:-1], u[:-1])):
        step = Controller(true.result)
        step.reset(history)
        step(y[-1])
        assert np.allclose(step.state, x[-1]) and 0 < step.miss <= 1


def test_histories_that_cannot_start_the_memory():
    true = loop("memory")
    step = Controller(true.result)
    for steps in range(1, true.result.problem.memory_filter.startup):  # However calm it looks
        with pytest.raises(InvalidInput, match="too short"):
            step.reset((np.zeros(steps), np.zeros(steps)))
    with pytest.raises(InvalidInput, match="another rate"):
        step.reset(Data(np.zeros(50), np.zeros(50), sample_time=0.2))
    with pytest.raises(InvalidInput, match="starts outside the set"):
        step(1.01)
    step(0.9)
    assert step.miss < 1


def test_memory_starts_from_the_input_that_holds_the_plant():
    """A heater with a lag, which rests at 20 + 5 u degrees."""
    A, B = np.array([[0.8, 0.2], [0, 0.7]]), np.array([[0], [1.5]])
    true = Loop(A, B, np.full(2, 0.002), c=np.array([0, 6]), measured=1, noise=0.002, start=35.0, start_input=3.0)
    problem = Problem(true.log(np.zeros((1, 2)), 800), [[30, 40]], [[1, 5]], "auto", offset=True, memory=1)
    true.result, true.start, true.start_input = solve(problem), 39.0, 3.8
    guard = SafetyFilter(true.result)
    assert guard(39, 3.8) == 3.8 and guard(39, 3.8) == 3.8 and guard.miss < 0.5
    true.check_limits(*filtered(true, 200)[1::2])


def test_a_plant_without_inputs_is_refused_by_name():
    result = Result(Problem.from_model([[0.5]], None, [1], None, [0.1]), [1], np.zeros((0, 1)))
    for tool in (SafetyFilter, Controller, safe_pairs):
        with pytest.raises(InvalidInput, match="has no input"):
            tool(result)
    assert Replay(result, Data([0, 0.05, 0.225], None)).worst == pytest.approx(2)


@pytest.mark.parametrize("kind", ["offset", "rates", "joint", "unlimited", "models", "parameters", "memory"])
@pytest.mark.parametrize("listed", [True, False])
def test_safe_pairs_are_safe_and_hold_the_law(kind, listed, monkeypatch):
    result = loop(kind).result
    if not listed:
        monkeypatch.setattr("ddrci._filter.pairs.MAX_VERTEX_STATES", 0)
    pairs, corners = safe_pairs(result), result.set.vertices
    assert pairs.contains(np.c_[corners, result.control(corners)], tolerance=1e-8).all()
    x, u = np.hsplit(pairs.vertices[:: 1 + len(pairs.vertices) // 300], [result.problem.n])
    assert worst_level(result, x, u).max() <= 1 + 1e-9 and result.set.contains(x).all()
    limits = result.problem.control_limits
    assert (np.c_[x, u] @ limits.A.T <= limits.b + 1e-9).all()


def test_safe_pairs_past_the_budget_say_so(monkeypatch):
    result = loop("offset").result
    monkeypatch.setattr("ddrci._filter.pairs._BUDGET", 1)
    with pytest.warns(UserWarning, match="smaller one around the law"):
        x, u = np.hsplit(result.safe_pairs().vertices, [result.problem.n])
    assert worst_level(result, x, u).max() <= 1 + 1e-9
    with pytest.raises(InvalidInput, match="vertex law"):
        safe_pairs(loop("vertex law").result)


@pytest.mark.parametrize("kind", ["offset", "joint", "models", "parameters", "memory"])
def test_replay_passes_the_true_plant_and_finds_a_kick(kind):
    true = loop(kind)
    other = true.log(np.array([[-0.5, 0]] if kind == "memory" else [[-0.4, -1]]), 200, seed=5)
    replay = Replay(true.result, other)
    assert 0.3 < replay.worst <= 1 and replay.holds and 0 < replay.inside <= 1
    y = np.vstack([other.X.T, other.X_plus.T[-1:]])
    y[-1, 0] += 0.5
    kicked = Replay(true.result, other.replace(X=y[:-1].T, X_plus=y[1:].T))
    assert not kicked.holds and kicked.where == 199 and "BREAKS" in repr(kicked)


def test_replay_agrees_with_the_running_filter():
    true = loop("memory")
    guard, misses = SafetyFilter(true.result), []

    def choose(y, wanted, draws):
        u = guard(y, wanted)
        misses.append(guard.miss)
        return u

    replay = Replay(true.result, Data(*true.run(choose, 120)))
    assert replay.inside == 1 and np.allclose(replay.misses, np.array(misses)[replay.samples + 1], atol=0.05)


def test_replay_of_a_thinned_result():
    true = Loop(*CART, np.array([0.002, 0.002]))
    first, other = (true.log(np.array([[-0.4, -1]]), 300, seed, sample_time=0.5) for seed in (0, 1))
    result = solve(Problem(thin(first, 3)[0], [4, 2], [1], [0.009, 0.006]))
    replay = Replay(result, other)
    assert len(replay.misses) == 298 and 0.5 < replay.worst <= 1
    assert np.array_equal(Replay(result, thin(other, 2)[0]).misses, replay.misses)
    wrong = {
        "sample time of 0.4": true.log(np.array([[-0.4, -1]]), 300, sample_time=0.4),
        "same columns": plant("two_masses").experiment(),
        "parameters": other.replace(parameters=other.U, parameter_names=("load",)),
        "must be a Data": "other.csv",
    }
    for message, log in wrong.items():
        with pytest.raises(InvalidInput, match=message):
            Replay(result, log)


def test_the_miss_follows_the_facets_of_a_slanted_bound():
    slanted = Polytope([[1, 1], [-1, -1], [1, -1], [-1, 1]], [0.2, 0.2, 0.02, 0.02])
    result = Result(Problem.from_model(0.5 * np.eye(2), [[1], [0]], [1, 1], [1], slanted), [1, 1], [[0, 0]])
    for w, miss in [([0.05, 0.05], 0.5), ([0.02, -0.02], 2)]:
        assert Replay(result, Data([[0, 0], w], [0])).worst == pytest.approx(miss)


@pytest.mark.parametrize("realtime", [False, True])
def test_a_constant_state_on_its_limit_leaves_the_input_free(realtime):
    problem = Problem.from_model([[0.5, 0], [0, 1]], [[1], [0]], [1, 0.3], [1], [0.1, 0])
    guard = SafetyFilter(Result(problem, [1, 0.3], [[0, 0]]), realtime=realtime)
    for reference in (0.3, 0.3 + 1e-13):
        assert guard([0, reference], 0.5) == pytest.approx(0.5) and guard([0, reference], 2) == pytest.approx(0.9)
    assert guard.fallbacks == 0


def test_a_saved_result_with_thinning_and_memory_replays_and_runs_alike(tmp_path):
    true, feedback = loop("memory"), np.array([[-0.5, 0]])
    first, other = (true.log(feedback, 1000, seed, sample_time=0.1) for seed in (0, 1))
    result = solve(Problem(thin(first, 2)[0], [1], [1], memory=1))
    result.save(tmp_path / "servo.json")
    loaded = Result.load(tmp_path / "servo.json")
    assert loaded.replay(other).holds and np.allclose(loaded.replay(other).misses, result.replay(other).misses)
    assert result.replay(result.problem.data).holds

    held = Loop(true.A @ true.A, true.A @ true.B + true.B, true.w, measured=1, noise=true.noise)
    held.result = loaded
    y, u = filtered(held, 150)[1::2]
    held.check_limits(y, u)
    assert loaded.replay(Data(y, u, sample_time=0.2)).holds


@pytest.mark.parametrize("m", [1, 2])
def test_the_projection_in_plain_floats_is_the_general_one(m):
    rng, box, found = np.random.default_rng(m), (-np.ones(m), 2 * np.ones(m)), 0
    for _ in range(300):
        slopes = np.c_[rng.normal(size=(12, m)), rng.choice([0, 0.2], (12, m))] * 10 ** rng.uniform(-4, 1, (12, 1))
        slopes[1] = slopes[0]
        slack = np.abs(slopes).sum(axis=1) * rng.uniform(-0.15, 1, 12)
        arguments = rng.normal(size=m) * rng.choice([1, 1000]), slopes, slack, box, 1e-11
        quick, general = project(*arguments), _in_space(*arguments)
        assert quick is general is None or np.allclose(quick, general, atol=1e-6)
        found += quick is not None
    assert 50 < found < 280
