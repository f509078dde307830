"""`largest_set` against known answers, other methods and independent LPs."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from ddrci import (
    Data,
    Infeasible,
    InvalidInput,
    Polytope,
    Problem,
    largest_set,
    paper_example,
    plant,
    smallest_set,
    solve,
)
from ddrci._common.progress import Progress
from ddrci._design.outer_bound import proves_empty
from ddrci.exact import largest

DOUBLE = [[1, 1], [0, 1]], [[0], [1]]
HEXAGON = Polytope([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]], [0.1] * 6)


def logged(A, B, states, inputs, noise, c=None, T=40):
    """A problem from scattered transitions of a plant, with disturbances near the corners of `noise`."""
    rng, (n, m) = np.random.default_rng(0), np.shape(B)
    x, u = rng.uniform(*states.bounds, (T, n)), rng.uniform(*inputs.bounds, (T, m))
    w = rng.dirichlet(np.full(len(noise.vertices), 0.2), T) @ noise.vertices
    after = x @ np.transpose(A) + u @ np.transpose(B) + w + (0 if c is None else np.array(c))
    return Problem(Data.from_matrices(after.T, x.T, u.T), states, inputs, noise, offset=c is not None)


def test_known_double_integrator_from_below():
    for tolerance in (1e-3, 1e-5):
        result = largest_set(plant("double_integrator").known(), tolerance=tolerance)
        assert 11.55 * (1 - tolerance) <= result.volume <= 11.55 <= result.outer.volume
        assert result.K is None and not result.notes and result.certificate.invariance < 1 - 1e-8


def test_recorded_double_integrator(shared):
    log = np.loadtxt(shared / "cases/double_integrator.csv", delimiter=",", skiprows=1)
    case = json.loads((shared / "cases/double_integrator.json").read_text())
    data = Data(log[:, -3:-1], log[:, -1])
    problem = Problem(data, case["state_limits"], case["input_limits"], case["disturbance"])
    assert largest_set(problem).volume >= max(11.37, (1 - 1e-3) * solve(problem).volume)


@pytest.mark.parametrize("seed", range(1, 5))
def test_no_linear_gain_does_better(seed):
    problem = paper_example(seed)
    result, linear = largest_set(problem), solve(problem)
    assert result.volume >= (1 - 1e-3) * linear.volume and result.outer.contains(linear.set.vertices).all()


@pytest.mark.parametrize("name", ["pendulum", "triple_integrator", "four_tanks", "two_masses"])
def test_every_plant_reaches_the_default_tolerance(name):
    true = plant(name)
    result = largest_set(true.problem(seed=1), time_limit=None)
    assert result.gap <= 1e-3 and not result.notes and result.history == sorted(result.history)
    assert result.outer.contains(result.set.vertices).all()
    assert largest_set(true.known(), tolerance=0.01).outer.contains(result.set.vertices).all()

    rng, corners = np.random.default_rng(0), result.set.vertices
    x = rng.dirichlet([0.3] * 3, 30)[:, None] @ corners[rng.integers(len(corners), size=(30, 3))]
    u = result.control(x[:, 0])
    assert result.problem.input_limits.contains(u).all()
    assert result.set.contains(x @ true.A.T + (u @ true.B.T)[:, None] + result.problem.disturbance.vertices).all()


def test_states_beyond_the_outer_bound_are_doomed():
    """Without a disturbance, one LP over a long horizon tells whether a state can be saved."""
    true, steps = replace(plant("triple_integrator"), disturbance=np.zeros(3)), 25
    result = largest_set(true.known())
    powers = [np.linalg.matrix_power(true.A, k) for k in range(steps + 1)]
    forced = np.block([[powers[k - j] @ true.B * (j <= k) for j in range(steps)] for k in range(steps)])

    def savable(x):
        free, room = np.vstack(powers[1:]) @ x, np.tile(true.state_limits, steps)
        rows, bounds = np.vstack([forced, -forced]), np.r_[room - free, room + free]
        return (
            result.problem.state_limits.contains(x) and linprog(np.zeros(steps), rows, bounds, bounds=(-2, 2)).success
        )

    assert all(savable(x) for x in result.set.vertices)
    assert not any(savable(1.0001 * x) for x in result.outer.vertices)


def test_one_state_with_lopsided_limits_and_an_offset():
    """The ends of x⁺ = 2x + u - 10 + w must meet 2x + u - 10 ± 0.1 = x at the input limits."""
    result = largest_set(Problem.from_model([[2]], [[1]], [[0, 20]], [[-1, 3]], [0.1], c=[-10]))
    low, high = result.outer.bounds[:, 0]
    assert low <= 7.1 <= result.set.bounds[0, 0] < 7.104 and 10.896 < result.set.bounds[1, 0] <= 10.9 <= high


@pytest.mark.parametrize("c", [None, [0.2, -0.3]])
@pytest.mark.parametrize("noise", [HEXAGON, Polytope.box([0, -0.02], [0, 0.1])], ids=["tall", "flat"])
def test_general_polytopes_and_two_inputs(noise, c):
    A, B = [[1.1, 0.8], [-0.2, 1.2]], [[0.1, 0.3], [1, -0.2]]
    states = Polytope([[1, 0.2], [-1, 0], [0, 1], [0.3, -1], [-1, 1]], [3, 2, 2.5, 2, 4])
    inputs = Polytope([[1, 1], [-1, 0], [0, -1]], [1, 0.7, 0.9])
    result = largest_set(logged(A, B, states, inputs, noise, c))
    known = largest_set(Problem.from_model(A, B, states, inputs, noise, c=c))
    assert result.gap <= 1e-3 and known.outer.contains(result.set.vertices).all()
    assert 0.9 * known.volume < result.volume < 0.9 * states.volume


def test_units_do_not_matter_and_runs_repeat():
    problem, scale = paper_example(), np.array([1e3, 1e-3])
    data = Data.from_matrices(
        *(scale[:, None] * x for x in (problem.data.X_plus, problem.data.X)), 1e4 * problem.data.U
    )
    result = largest_set(problem)
    assert largest_set(Problem(data, 2 * scale, [2e4], 0.1 * scale)).volume == pytest.approx(result.volume, rel=1e-6)
    assert np.array_equal(largest_set(paper_example()).law.inputs, result.law.inputs)


@pytest.mark.parametrize(("states", "inputs"), [([2, 1e7], [2]), ([2, 2], [1e9])])
def test_limits_that_are_as_good_as_absent(states, inputs):
    result = largest_set(Problem.from_model(*DOUBLE, states, inputs, [0.1, 0.1]))
    assert result.gap <= 1e-3 and result.volume > 11.55


def test_a_state_that_never_moves_allows_no_margin():
    """For each x₁ the interval of x₂ is |x₂ + 2.5 x₁| ≤ 4.5, cut by the limit of 5."""
    result = largest_set(Problem.from_model([[1, 0], [0.5, 1.2]], [[0], [1]], [1, 5], [1], [0, 0.1]))
    assert result.volume == pytest.approx(16.4, rel=1e-3) and "no margin" in result.notes[-1]


def test_no_input():
    """A damped quarter turn takes x₂ to x₁, so |x₁| ≤ 1 also asks for 0.9 |x₂| ≤ 1."""
    result = largest_set(Problem.from_model([[0, 0.9], [-0.9, 0]], None, [1, 2], None, [0, 0]), tolerance=1e-5)
    assert result.volume == pytest.approx(4 / 0.9, rel=1e-5) and result.K.shape == (0, 2)


def test_a_joint_limit_can_leave_a_state_with_no_input():
    """For x⁺ = 1.5 x + u, the limit x - u ≤ 2 allows no input above x = 3, and none that holds x above 4/3."""
    joint = Polytope([[1, -1]], [2])
    result = largest_set(Problem.from_model([[1.5]], [[1]], [5], [1], [0], joint_limits=joint))
    assert np.allclose(result.set.bounds[:, 0], [-2, 4 / 3], rtol=2e-3)
    assert np.allclose(result.outer.bounds[:, 0], [-2, 4 / 3], rtol=2e-3)


def test_a_rate_limit_is_a_limit_on_the_input_of_an_integrator():
    limited = largest_set(Problem.from_model(*DOUBLE, [5, 5], [1], [0.05, 0.05], rate_limits=[0.5]))
    A, B = [[1, 1, 0], [0, 1, 1], [0, 0, 1]], [0, 1, 1]
    joint = Polytope([[0, 0, 1, 1], [0, 0, -1, -1]], [1, 1])
    by_hand = largest_set(Problem.from_model(A, B, [5, 5, 1], [0.5], [0.05, 0.05, 0], joint_limits=joint))
    assert limited.volume == pytest.approx(by_hand.volume, rel=2e-3)


def test_stand_ins_are_named_where_they_condition_the_answer():
    assert not largest_set(Problem.from_model(*DOUBLE, [2, None], [2], [0.1, 0.1])).notes
    assert "stand-in limits on x1" in largest_set(Problem.from_model(*DOUBLE, [None, 2], [2], [0.1, 0.1])).notes[0]
    hopeless = Problem.from_model(*DOUBLE, [2, None], [0.1], [0.1, 0.2])
    with pytest.raises(Infeasible, match="within the stand-in limits on x2") as caught:
        largest_set(hopeless)
    assert not caught.value.proved and not proves_empty(hopeless, Progress("proof"))


def test_a_set_on_a_knife_edge_is_neither_returned_nor_denied():
    """Only [-0.5, 0.5] is invariant, and the least rounding would carry the state out of it."""
    with pytest.raises(Infeasible, match="one may exist") as caught:
        largest_set(Problem.from_model([[2]], [[1]], [5], [1], [0.5]))
    assert not caught.value.proved


@pytest.mark.parametrize("name", ["double_integrator", "triple_integrator", "two_masses_one_input"])
def test_emptiness_is_proved_only_when_true(name):
    true = plant(name)
    hopeless = replace(true, disturbance=0.4 * true.state_limits).known()
    with pytest.raises(Infeasible, match="No invariant set exists") as caught:
        largest_set(hopeless)
    assert caught.value.proved and proves_empty(hopeless, Progress("proof"))
    assert not proves_empty(true.problem(), Progress("proof"))


def test_a_flat_invariant_set_is_not_called_empty():
    problem = Problem.from_model([[2, 0], [0, 1]], [[0], [1]], [1, 1], [1], [0, 0.1])
    with pytest.raises(Infeasible, match="too thin") as caught:
        largest_set(problem)
    assert not caught.value.proved and not proves_empty(problem, Progress("proof"))


@pytest.mark.parametrize("stop", ["interrupted", "time limit"])
def test_an_early_stop_keeps_the_best_set(stop, monkeypatch):
    now = [0.0]
    monkeypatch.setattr("ddrci._common.progress.monotonic", lambda: now[0])

    def watch(done, text):
        if done > 0 and stop == "interrupted":
            raise KeyboardInterrupt
        now[0] += 100 * (done > 0)

    result = largest_set(plant("triple_integrator").problem(), progress=watch)
    assert 1e-3 < result.gap < 0.2 and stop in result.notes[0]


def test_a_stop_before_any_set_claims_nothing():
    with pytest.raises(Infeasible, match="time limit") as caught:
        largest_set(plant("two_masses").problem(), time_limit=1e-9)
    assert not caught.value.proved

    def interrupt(done, text):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        largest_set(paper_example(), progress=interrupt)


def test_a_capped_search_is_no_worse_than_solve(monkeypatch):
    monkeypatch.setattr(largest, "_MAX_FACETS", 4)
    result = largest_set(paper_example())
    assert result.volume >= (1 - 1e-3) * solve(paper_example()).volume and "cap" in result.notes[0]


@pytest.mark.parametrize("options", [{"tolerance": 0}, {"tolerance": 1}, {"tolerance": np.nan}, {"time_limit": -1}])
def test_bad_options(options):
    with pytest.raises(InvalidInput, match=next(iter(options))):
        largest_set(paper_example(), **options)


def test_more_than_four_states_are_refused():
    problem = plant("three_masses").known()
    with pytest.raises(InvalidInput, match="up to 4 states"):
        largest_set(problem)
    assert not proves_empty(problem, Progress("proof"))


CART = [[1, 0.1], [0, 1]], [0.005, 0.1]


@pytest.mark.parametrize("opened", [[0], [1], [2], [1, 2], [0, 1]], ids=str)
def test_widening_a_limit_loses_no_volume_in_any_units(opened):
    def volume(width, units):
        limits = np.where(np.isin(range(3), opened), width, 1.0) * units
        model = units[:2, None] * np.column_stack(CART) / units
        problem = Problem.from_model(model[:, :2], model[:, 2], limits[:2], limits[2:], [0, 0.002 * units[1]])
        return largest_set(problem, tolerance=0.02, progress=False).volume / units[:2].prod()

    volumes = np.array([volume(width, np.ones(3)) for width in (1, 20, 1e17, np.inf)])
    assert (volumes > 0.95 * np.maximum.accumulate(volumes)).all()
    assert volume(np.inf, np.array([1e6, 1e-3, 40])) == pytest.approx(volumes[-1], rel=1e-3)


@pytest.mark.parametrize("limits", [100, 1e17, None, [100, None]])
def test_the_smallest_set_does_not_depend_on_limits_that_it_never_meets(limits):
    problem = Problem.from_model([[0.9, 0.3], [-0.3, 0.8]], [0, 1], limits, None, 0.1)
    assert smallest_set(problem, [0, -0.1]).volume == pytest.approx(2.335, rel=0.01)
