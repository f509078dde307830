"""The choice of SDP solver, and what happens when it fails."""

import sys
from itertools import count

import cvxpy as cp
import numpy as np
import pytest

import ddrci
from ddrci import InvalidInput, SolverFailure, algorithm1, algorithm2, model_based
from ddrci._sdp.solvers import _mosek_lacks

pytestmark = pytest.mark.filterwarnings("error")

P, PROBLEM, KNOWN = ddrci.paper_template(), ddrci.paper_example(), ddrci.plant("double_integrator").known()


@pytest.fixture
def intercept(monkeypatch):
    """Call `before(number, sdp, solver)` ahead of each solve and `after(number, sdp)` behind it."""
    solve = cp.Problem.solve

    def install(before=lambda *_: None, after=lambda *_: None):
        numbers = count()

        def patched(sdp, solver):
            number = next(numbers)
            before(number, sdp, solver)
            solve(sdp, solver=solver)
            after(number, sdp)

        monkeypatch.setattr(cp.Problem, "solve", patched)

    return install


def failing(error, when):
    def before(number, *_):
        if when(number):
            raise error

    return before


@pytest.fixture
def mosek():
    return pytest.importorskip("mosek", reason="MOSEK is not installed; it is the extra ddrci[mosek]")


@pytest.fixture
def unlicensed(mosek):
    if _mosek_lacks() is None:
        pytest.skip("MOSEK is licensed here")


def test_unlicensed_mosek_is_passed_over_quietly(unlicensed, intercept, capfd):
    used = []
    intercept(lambda number, sdp, solver: used.append(solver))
    assert not algorithm1(PROBLEM, P).notes
    assert used == ["CLARABEL"] and capfd.readouterr() == ("", "")


@pytest.mark.parametrize("method", [algorithm1, algorithm2, model_based])
def test_unlicensed_mosek_by_name_says_what_is_missing(unlicensed, method):
    with pytest.raises(SolverFailure, match="installed but has no usable licence.*CLARABEL"):
        method(KNOWN, P, solver="MOSEK")


def test_absent_mosek(monkeypatch):
    monkeypatch.setitem(sys.modules, "mosek", None)
    with pytest.raises(SolverFailure, match=r"ddrci\[mosek\]"):
        algorithm1(PROBLEM, P, solver="mosek")


def test_licensed_mosek_is_the_default(monkeypatch, intercept):
    used = []

    def stop(number, sdp, solver):
        used.append(solver)
        raise KeyboardInterrupt

    monkeypatch.setattr("ddrci._sdp.solvers._mosek_lacks", lambda: None)
    intercept(stop)
    with pytest.raises(KeyboardInterrupt):
        algorithm1(PROBLEM, P)
    assert used == ["MOSEK"]


def test_every_sdp_compiles_for_mosek(mosek, intercept):
    sdps = []
    intercept(lambda number, sdp, solver: sdps.append(sdp))
    algorithm1(PROBLEM, P, solver="CLARABEL")
    algorithm2(PROBLEM, P, 1, "CLARABEL")
    model_based(KNOWN, P, 1, "CLARABEL")
    for method in (algorithm1, algorithm2):  # These add the least-slack SDPs, in one state
        with pytest.raises(ddrci.Infeasible):
            method(ddrci.Problem.from_model([[2]], [[1]], [5], [1], [0.6]), [[1]], solver="CLARABEL")
    assert {type(sdp.objective) for sdp in sdps} == {cp.Maximize, cp.Minimize}
    for sdp in sdps:
        assert sdp.get_problem_data(cp.MOSEK)[1].solver.name() == "MOSEK"


@pytest.mark.parametrize("solver", ["nonsense", "HIGHS", "", 3])
def test_other_names(solver):
    with pytest.raises(InvalidInput, match="not an installed SDP solver"):
        algorithm1(PROBLEM, P, solver=solver)


class PanicException(BaseException):
    """Stands in for the exception that a panic in Clarabel raises."""


@pytest.mark.parametrize("error", [cp.SolverError("failed"), PanicException(), ArithmeticError()])
def test_a_broken_solver_is_not_infeasibility(intercept, error):
    intercept(failing(error, lambda number: True))
    with pytest.raises(SolverFailure, match="does not show that the LMIs are infeasible"):
        algorithm2(PROBLEM, P)


@pytest.mark.parametrize("unlucky", [0, 1])
def test_one_failure_is_retried(intercept, unlucky):
    intercept(failing(cp.SolverError(), lambda number: number == unlucky))
    result = algorithm2(PROBLEM, P, 1)
    assert len(result.history) == 2 and result.volume > 10 and not result.notes


def test_a_feasible_set_is_returned_when_only_maximising_fails(intercept):
    intercept(failing(cp.SolverError(), lambda number: number != 1))
    assert "could not maximise" in algorithm1(PROBLEM, P).notes[0]


@pytest.mark.parametrize(("error", "text"), [(cp.SolverError(), "2 failed"), (KeyboardInterrupt(), "interrupted")])
def test_a_late_stop_returns_the_last_certified_set(intercept, error, text):
    intercept(failing(error, lambda number: number >= 2))
    with pytest.warns(UserWarning, match=text) as caught:
        result = algorithm2(PROBLEM, P)
    assert len(result.history) == 2 and result.volume > 10 and "1 of 5 iterations" in result.notes[-1]
    assert [warning.filename for warning in caught] == [__file__]


def test_ctrl_c_before_the_first_set_is_not_swallowed(intercept):
    intercept(failing(KeyboardInterrupt(), lambda number: True))
    with pytest.raises(KeyboardInterrupt):
        algorithm2(PROBLEM, P)


@pytest.mark.parametrize("factor", [1.05, 0.0, np.nan])
def test_a_wrong_answer_is_never_returned(intercept, factor):
    def spoil(number, sdp):
        for variable in sdp.variables() * (number > 0):
            variable.save_value(factor * variable.value)

    intercept(after=spoil)
    with pytest.warns(UserWarning, match="iteration 1 failed"):
        assert len(algorithm2(PROBLEM, P).history) == 1


def test_progress():
    shares = []
    algorithm2(PROBLEM, P, 1, progress=lambda done, text: shares.append(done))
    assert shares == [0.5, 1]
