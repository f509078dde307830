"""Plots in every dimension, on axes of every kind, with names that matplotlib would take for maths."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.optimize import linprog

import ddrci
from ddrci import Data, InvalidInput, Polytope, Problem, Result, VertexLaw
from ddrci._drawing.outlines import safe_rates, shadow_outline
from ddrci._drawing.runs import closed_loop_runs
from ddrci._identify.thinning import thin
from ddrci.view.plots import plot_counterexample, plot_data, plot_inputs, plot_polytope, plot_result
from ddrci.view.studies import _model_shadow, plot_models, plot_volume_against_rows, plot_volume_against_T

NAMES = ["_cost $\\bad{$", "<b>$x^$"]


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def rendered(axes):
    axes = np.ravel(axes)
    axes[0].figure.canvas.draw()
    return axes


def contracting(n, rows=None):
    """A result for x⁺ = x / 2 + u + w, on a set with `rows` pairs of facets."""
    problem = Problem.from_model(np.eye(n) / 2, np.eye(n), [3] * n, [1] * n, [0.01] * n)
    P = np.vstack([np.eye(n), ddrci.random_template(rows or n, n)])
    return Result(problem, ddrci.template_set(P), -0.1 * np.eye(n))


def offset_problem(disturbance=(0.05, 0.05)):
    rng, x = np.random.default_rng(0), [np.array([100.0, 4.0])]
    u = rng.uniform(0, 2, (60, 2))
    for push in u:
        x.append(0.5 * x[-1] + push + [49, 1] + rng.uniform(-0.02, 0.02, 2))
    data = Data(x, u, state_names=NAMES, input_names=NAMES[::-1])
    return Problem(data, [[97, 105], [2, 7]], [[0, 2], [0, 2]], disturbance, offset=True)


@pytest.mark.parametrize(
    ("n", "rows", "panels"), [(1, 1, 1), (2, 2, 1), (3, 4, 1), (4, 4, 6), (6, 30, 15), (8, 60, 28)]
)
def test_every_dimension(n, rows, panels):
    result = contracting(n, rows)
    axes = rendered(result.plot(runs=True, steps=3))
    assert len(axes) == panels and (axes[0].name == "3d") == (n == 3)
    if n != 3:
        drawn = axes[-1].patches[0].get_xy()[:, int(n == 1)]
        assert np.allclose([drawn.min(), drawn.max()], result.set.bounds[:, max(n - 2, 0)], rtol=2e-3)
    assert result.set.contains(closed_loop_runs(result)[0], 1e-8).all()
    assert len(np.ravel(plot_inputs(result))) == n


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_one_plain_axes_takes_any_dimension_twice(n):
    figure, ax = plt.subplots()
    first, second = (rendered(contracting(n).plot(ax, label=label)) for label in "ab")
    assert list(first) == list(second) and plt.get_fignums() == [figure.number]
    assert [label for label in legend(first[0]) if label in "ab"] == ["a", "b"] and "state limits" in legend(first[0])
    assert (first[0] is ax) == (n < 3)


def test_chosen_states():
    ax = contracting(6).plot(states=["x5", 1])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x5", "x2")


@pytest.mark.parametrize("scale", [[1, 1, 1], [1e-6, 1e6, 1]])
def test_a_shadow_is_the_hull_of_the_projected_vertices(scale):
    solid = ddrci.template_set(ddrci.random_template(9, 3)).transformed(np.diag(scale), 100 * np.array(scale))
    directions = np.random.default_rng(1).normal(size=(100, 2)) / scale[:2]
    reach = [(directions @ points.T).max(axis=1) for points in (shadow_outline(solid, (0, 1)), solid.vertices[:, :2])]
    assert np.allclose(*reach, atol=1e-6, rtol=0)


@pytest.mark.parametrize("upper", [[0], [1, 0], [0, 0], [1, 1, 0], [1, 0, 0, 1]])
def test_flat_sets(upper):
    ax = rendered(plot_polytope(Polytope.box(np.zeros(len(upper)), upper)))[0]
    low, high = ax.get_ylim() if len(upper) == 1 else ax.get_xlim()
    assert low <= 0 and high >= upper[0]


def test_names_stay_text_and_offsets_are_kept():
    problem = offset_problem()
    x0 = problem.operating_point[0]
    result = Result(problem, Polytope.box(x0 - 1, x0 + 1), -0.2 * np.eye(2))
    ax = rendered(result.plot(runs=True))[0]
    assert [ax.get_xlabel(), ax.get_ylabel()] == NAMES and ax.get_xlim()[0] > 90
    assert all(result.set.contains(line.get_xydata()).all() for line in ax.lines)
    assert plot_polytope(result.set, ax).get_xlabel() == NAMES[0]
    assert [ax.get_ylabel() for ax in rendered(plot_data(problem.data))] == NAMES + NAMES[::-1]
    assert [ax.get_ylabel() for ax in rendered(plot_inputs(result))] == NAMES[::-1]
    assert NAMES[1] in rendered(plot_models(problem))[0].get_ylabel()


def test_vertex_law_and_outer_bound():
    result = ddrci.largest_set(ddrci.paper_example())
    ax = rendered(result.plot(runs=True))[0]
    assert "outer bound" in [text.get_text() for text in ax.get_legend().get_texts()]
    assert all(result.set.contains(line.get_xydata()).all() for line in ax.lines)
    assert all(np.abs(line.get_ydata()).max() <= 2 + 1e-9 for line in plot_inputs(result).lines)


def test_a_run_ends_where_another_plant_leaves_the_domain_of_a_vertex_law():
    problem = Problem.from_model(np.eye(2) / 2, [[0], [1]], [2, 2], [2], [0.1, 0.1])
    box = Polytope.box([-1, -1], [1, 1])
    x = closed_loop_runs(
        Result(problem, box, VertexLaw(box.vertices, np.zeros((4, 1)))), ddrci.plant("double_integrator")
    )[0]
    assert not box.contains(x[0, 1]) and np.isnan(x[0, 2:]).all()


@pytest.mark.parametrize("n", [1, 2, 3, 4])
@pytest.mark.parametrize(("size", "gain", "words"), [(1, 0.6, "next state"), (4, -0.1, "limits"), (2, -0.6, "needs u")])
def test_counterexamples(n, size, gain, words):
    ax = rendered(plot_counterexample(contracting(n).problem, [size] * n, gain * np.eye(n)))[0]
    assert any(words in text.get_text() for text in ax.get_legend().get_texts())


@pytest.mark.parametrize("disturbance", [[0.05, 0.05], ddrci.template_set([[20, 0], [0, 20], [16, 16]])])
def test_model_shadow_against_a_plain_lp(disturbance):
    problem = offset_problem(disturbance)
    data, noise = problem.data, problem.disturbance
    rows = -np.kron(noise.A, np.c_[data.X.T, data.U.T, np.ones(data.T)])
    limits = (noise.b[:, None] - noise.A @ data.X_plus).ravel()
    rim = _model_shadow(problem.models, 1, [0, 3])
    for direction in np.random.default_rng(0).normal(size=(6, 2)):
        best = linprog(-direction @ np.eye(10)[[5, 8]], rows, limits, bounds=(None, None))
        assert (rim @ direction).max() == pytest.approx(-best.fun, abs=1e-4)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("none", [None, 1e9])
@pytest.mark.parametrize("n", [2, 3, 4])
def test_only_real_limits_are_drawn(n, none):
    problem = Problem.from_model(np.eye(n) / 2, np.eye(n), [3] + [none] * (n - 1), [1] + [None] * (n - 1), [0.01] * n)
    result = Result(problem, Polytope.box([-1] * n, [1] * n), -0.1 * np.eye(n))
    axes = rendered(result.plot())
    assert max(axes[0].get_ylim()) < 2 and max(axes[0].get_xlim()) >= 3 and "state limits" in legend(axes[0])
    if n != 3:
        assert np.allclose(np.abs(np.array(axes[0].collections[0].get_segments())[..., 0]), 3)
        assert len(axes[0].patches) == n // 2 and (n == 2 or not axes[-1].collections)
    assert not rendered(result.plot(states=[1]))[0].lines
    limited, free, *_ = plot_inputs(result)
    assert len(limited.lines) == len(free.lines) + 2


def test_rate_limits_are_drawn_on_what_is_measured():
    true = ddrci.plant("double_integrator")
    problem = true.problem().replace(rate_limits=[1])
    result = ddrci.solve(problem)
    ax = rendered(result.plot(runs=True, plant=true))[0]
    assert (ax.name, ax.get_ylabel()) == ("rectilinear", "x2")
    assert result.plot(states=["x1", "last u1"]).get_ylabel() == "last u1"
    x, u = closed_loop_runs(result, true)
    assert result.set.contains(x, 1e-8).all() and np.abs(np.diff(u, axis=1)).max() <= 1 + 1e-8
    assert plot_counterexample(problem, result.set, 2 * result.K).name == "rectilinear"
    ax = plot_models(problem, state="x2", channels=["x2", "u1"], plant=true)
    assert ax.patches[-1].get_path().contains_point(ax.lines[0].get_xydata()[0])


def test_memory_is_hidden_and_takes_no_plant():
    rng, y = np.random.default_rng(0), np.zeros(301)
    u = rng.uniform(-1, 1, 300)
    for k in range(1, 300):
        y[k + 1] = 0.5 * y[k] + 0.3 * u[k - 1] + rng.uniform(-0.01, 0.01)
    problem = Problem(Data(y, u), [1], [1], memory=1)
    result = ddrci.solve(problem)
    for runs in (False, True):
        output, input, rates = rendered(result.plot(runs=runs))[0].figure.figure.axes
        assert (output.get_ylabel(), input.get_xlabel(), rates.get_xlabel()) == ("x1", "step", "x1")
        assert all(np.abs(line.get_ydata()).max() <= 1 + 1e-9 for line in [*output.lines, *input.lines])
    assert plot_volume_against_T(problem, T=[100]).lines[0].get_ydata()[0] > 0 and plot_models(problem).patches
    with pytest.raises(InvalidInput, match="does not work with memory"):
        result.plot(runs=True, plant=ddrci.plant("pendulum"))


def test_the_safe_rates_are_those_at_which_a_coasting_cart_is_in_the_set():
    u, w = np.random.default_rng(0).uniform(-1, 1, (2, 400))
    y = np.zeros(401)
    for k in range(1, 400):
        y[k + 1] = 2 * y[k] - y[k - 1] + 0.02 * u[k - 1] + 1e-5 * w[k]
    result = ddrci.solve(Problem(Data(y, u), [1], [1], memory="auto"), max_facets=30)
    pairs = safe_rates(result.problem, result.set, 0)
    corners, inside = pairs.vertices, []
    for position, rate in np.vstack([0.95 * corners, 1.05 * corners]):
        step = result.controller(strict=False)
        step.reset((position + rate * np.arange(-40, 0)[:, None], np.zeros((40, 1))))
        step([position])
        inside.append(result.set.contains(step.state))
    assert inside == [True] * len(corners) + [False] * len(corners) and not pairs.contains([0.99, 0.1])


def test_a_far_stand_in_does_not_flatten_the_run():
    result = ddrci.solve(Problem.from_model(0.9, 0.1, [[None, 0.5]], [1], 0.001))
    output, _, rates = result.plot().figure.figure.axes
    assert result.set.bounds[0, 0] < -100 and -3 < output.get_ylim()[0] < -1 and -3 < rates.get_xlim()[0] < -1


@pytest.mark.parametrize("n", [1, 4])
def test_a_set_that_does_not_hold_the_operating_point(n):
    problem = Problem.from_model(np.eye(n) / 2, np.eye(n), [3] * n, [1] * n, [[0.9, 1.1]] * n)
    ax = rendered(Result(problem, Polytope.box([1.5] * n, [2.5] * n), np.zeros((n, n))).plot())[0]
    drawn = ax.lines[-1].get_ydata() if n == 1 else ax.patches[1].get_xy()
    assert np.abs(drawn - 2).max() <= 0.5 + 1e-9 and np.ptp(drawn) > 0.5


def test_a_report_keeps_names_as_text(tmp_path):
    problem = offset_problem()
    x0 = problem.operating_point[0]
    result = Result(problem, Polytope.box(x0 - 1, x0 + 1), -0.2 * np.eye(2), notes=["<img src=x onerror=alert(1)>"])
    result.report(tmp_path / "r.html", replay=problem.data, command="</pre><script>")
    page = (tmp_path / "r.html").read_text()
    assert not re.search("<b>|<script|<img src=x|https?:", page) and page.count('src="data:image') == 3
    assert not plt.get_fignums()
    with pytest.raises(InvalidInput, match="another result"):
        contracting(2).report(tmp_path / "r.html", replay=result.replay(problem.data))


def test_parameters_and_exogenous_signals():
    rng = np.random.default_rng(0)
    x, u, p, d = rng.uniform(-1, 1, (4, 80))
    signals = {"parameters": p, "exogenous": d, "parameter_names": ["load"], "exogenous_names": ["wind"]}
    data = Data.from_matrices((0.5 + 0.3 * p) * x + u + 0.1 * d + rng.uniform(-0.01, 0.01, 80), x, u, **signals)
    assert [ax.get_ylabel() for ax in rendered(plot_data(data))] == ["x1", "u1", "load", "wind"]

    problem = Problem(data, [1], [1], [0.01], parameter_limits=[1], exogenous_limits=[1])
    states = closed_loop_runs(Result(problem, Polytope.box([-1], [1]), [[0]]), steps=100)[0][..., 0]
    assert np.abs(states).max() <= 1 and np.abs(states[:, 20:]).max() > 0.15  # The middle model stays within 0.02
    assert any("load = 1, wind = " in label for label in legend(plot_counterexample(problem, [1], [[0.3]])))
    assert plot_models(problem).patches[-1].get_path().get_extents().width == pytest.approx(0.6, abs=0.05)


def test_a_thinned_log_is_drawn_as_it_was_recorded():
    data = offset_problem().data
    assert np.array_equal(*(plot_data(log)[0].lines[0].get_ydata()[:-1] for log in (data, thin(data, 3)[0])))


def test_a_plant_without_inputs():
    result = ddrci.solve(Problem.from_model(np.eye(2) / 2, None, [1, 1], None, [0.1, 0.1]))
    assert len(rendered(result.plot(runs=True))[0].lines) == 4
    with pytest.raises(InvalidInput, match="no input to draw"):
        plot_inputs(result)


def test_volume_curves_mark_what_failed():
    problem, P = ddrci.paper_example(), ddrci.paper_template()
    curve, failed = plot_volume_against_T(problem, T=[2, 20], P=P).lines
    assert list(failed.get_xdata()) == [2] and curve.get_ydata()[1] == pytest.approx(ddrci.solve(problem, P).volume)
    curve, failed = rendered(plot_volume_against_rows(ddrci.paper_example(disturbance=1.5), rows=[2, 3]))[0].lines
    assert list(failed.get_xdata()) == [2, 3]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: plot_result(ddrci.paper_example()), "draws a Result"),
        (lambda: plot_polytope(Polytope([[1, 0]], [1])), "unbounded"),
        (lambda: plot_polytope(Polytope([1, -1], [-1, -1])), "empty"),
        (lambda: contracting(2).plot(states=["x9"]), "distinct names"),
        (lambda: contracting(2).plot(ax="left"), "matplotlib axes"),
        (lambda: contracting(3).plot(runs=True, plant=ddrci.plant("pendulum")), "3 states"),
        (lambda: plot_models(contracting(2).problem), "no log"),
        (lambda: plot_models(ddrci.paper_example(), T=[21]), "at most 20"),
        (lambda: plot_volume_against_rows(ddrci.paper_example(), rows=[1]), "at least 2"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(InvalidInput, match=words):
        call()
