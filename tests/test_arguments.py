"""Limits and gains in every form: read as they were meant, or refused."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from ddrci import InvalidInput, Polytope, Problem, certify, plant

INF = np.inf


def stated(state_limits=1, disturbance=0.1):
    plant = sparse.csr_array(0.5 * np.eye(2)), [0, 1]
    return Problem.from_model(*plant, state_limits, 1, disturbance, state_names=["p", "v"], input_names=["force"])


@pytest.mark.parametrize(
    ("limits", "upper", "lower"),
    [
        ([[-1, 2], [-3, 4]], [2, 4], [1, 3]),
        (([-1, 2], [-3, 4]), [2, 4], [1, 3]),
        ([1, (-3, None)], [1, INF], [1, 3]),
        (np.array([[-INF, 2], [-3, 1e17]]), [2, 1e17], [INF, 3]),
        ({"v": 2}, [INF, 2], [INF, 2]),
        (pd.Series({"v": 2, "p": 10}), [10, 2], [10, 2]),
        (pd.Series([2, 10]), [2, 10], [2, 10]),
        (pd.DataFrame({"low": [-3, -1], "high": [4, 2]}, index=["v", "p"]), [2, 4], [1, 3]),
        (pd.DataFrame({"v": [-3, 4], "p": [-1, 2]}), [2, 4], [1, 3]),
    ],
)
def test_limits_are_read_as_meant(limits, upper, lower):
    assert stated(limits).state_limits.geometry.extent(np.vstack([np.eye(2), -np.eye(2)])).tolist() == upper + lower


@pytest.mark.parametrize(
    "pair",
    [
        ([-0.1, -0.1], [0.1, 0.1]),
        np.array([[-0.1, -0.2], [0.1, 0.2]]),
        ([0, 0], [0.1, 0.2]),
    ],
)
def test_lows_and_highs_are_refused_with_a_spelling_that_works(pair):
    with pytest.raises(InvalidInput, match="two ways") as caught:
        stated(disturbance=pair)
    assert f"Polytope.box{tuple(np.array(pair, dtype=float).tolist())}" in str(caught.value)
    assert np.array_equal(stated(disturbance=Polytope.box(*pair)).disturbance.bounds, pair)


@pytest.mark.parametrize("rows", [[[-5, -1], [2, 8]], (np.array([1, 2]), np.array([3, 4]))])
def test_doubtful_rows_are_rows_with_a_warning_that_shows_both_spellings(rows):
    point = {"operating_point": (np.mean(rows, axis=1), [0])}
    log = plant("double_integrator").experiment()
    makers = [
        lambda: Problem(log, rows, 1, 0.1, **point),
        lambda: Problem(log, 9, 1, 0.1).replace(state_limits=rows, **point),
    ]
    for make in makers:
        with pytest.warns(UserWarning, match=r"Polytope.box.*Polytope.box"):
            assert np.array_equal(make().state_limits.bounds.T, rows)


def test_polytopes_of_other_libraries_keep_their_equalities():
    square = {"A": np.vstack([np.eye(2), -np.eye(2)]), "b": np.full((4, 1), 0.5)}
    assert stated(SimpleNamespace(**square, Ae=np.zeros((0, 2)), be=np.zeros(0))).state_limits.volume == 1
    flat = stated(disturbance=SimpleNamespace(**square, C=np.array([[1, 0]]), d=np.zeros(1))).disturbance
    assert np.allclose(flat.bounds, [[0, -0.5], [0, 0.5]])
    named = Problem.from_model(0.5 * np.eye(2), None, pd.Series({"A": 1, "b": 2}), None, 0, state_names=["A", "b"])
    assert named.state_limits.volume == 8


@pytest.mark.parametrize("rows", [[[0, 0.1], [0.2, 0.8]], [[0, 0], [-0.1, 0.1]], ((0.1, 0.2), (0.3, 0.4))])
def test_rows_with_one_plausible_reading_are_taken(rows):
    assert np.array_equal(stated(disturbance=rows).disturbance.bounds.T, rows)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"state_limits": {"speed": 1}}, "names 'speed'"),
        ({"state_limits": pd.Series([1, 2], index=[1, 0])}, "names '1'"),
        ({"state_limits": pd.Series([1, 2], index=["p", "p"])}, "twice"),
        ({"state_limits": [1, np.nan]}, "NaN"),
        ({"state_limits": (-1, 1)}, r"\[\[low, high\]\]"),
        ({"state_limits": [1, 0]}, "no interior"),
        ({"state_limits": {"p": [1, 2, 3]}}, "3 numbers"),
        ({"state_limits": "wide"}, "real numbers"),
        ({"disturbance": {"v": 0.1}}, "no entry for 'p'"),
        ({"disturbance": [0.1, None]}, "unbounded"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(InvalidInput, match=message):
        stated(**arguments)


def test_a_gain_and_a_set_are_matched_by_name():
    wanted = certify(stated(), [1, 0.5], [[0.1, -0.4]]).invariance
    for gain in ({"v": -0.4, "p": 0.1}, pd.DataFrame({"v": [-0.4], "p": [0.1]}, index=["force"])):
        assert certify(stated(), {"v": 0.5, "p": 1}, gain).invariance == wanted
    with pytest.raises(InvalidInput, match="names 'x1'"):
        certify(stated(), 1, pd.Series({"x1": 0.1, "x2": -0.4}))
