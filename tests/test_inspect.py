"""`inspect_log` finds what was planted in a log, and stays quiet about a sound one."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from ddrci import Data, Inconsistent, InvalidInput, NotInformative, Problem, inspect_log, plant, read_log


def simulate(a=0.8, T=300, seed=0, noise=0.05, c=0.0, effect=1.0):
    rng = np.random.default_rng(seed)
    x, u = np.full(T + 1, c / (1 - a)), rng.uniform(-1, 1, T + 1)
    for k in range(T):
        x[k + 1] = a * x[k] + effect * u[k] + c + rng.uniform(-noise, noise)
    return pd.DataFrame({"t": np.arange(T + 1), "x": x, "u": u})


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", ["triple_integrator", "pendulum", "two_masses"])
def test_a_sound_log_has_no_findings(name, seed):
    report = inspect_log(plant(name).experiment(seed, 300))
    assert report.findings == [] and report.suggested_every == 1
    assert (report.bound <= plant(name).disturbance).all() and (report.bound > 0.9 * plant(name).disturbance).all()


def test_the_bound_is_the_smallest_that_fits():
    report = inspect_log(simulate(), "x", "u")
    Problem(report.data, [5], [1], report.disturbance(1))
    with pytest.raises(Inconsistent):
        Problem(report.data, [5], [1], 0.999 * report.bound)
    assert report.disturbance() == pytest.approx(report.margin * report.bound) and report.disturbance() > 0.05
    assert report.disturbance() == pytest.approx(Problem(report.data, [5], [1], "auto").estimate.bound)
    assert float(dict(report.summary()[1])["bound to use"].split()[1]) == pytest.approx(report.disturbance(), rel=2e-3)
    for margin in (0.9, np.nan, "2"):
        with pytest.raises(InvalidInput, match="at least 1"):
            report.disturbance(margin)


@pytest.mark.parametrize(("size", "seed"), [(1, 0), (1, 1), (-50, 2), (9999, 3)])
def test_outliers_are_named_by_their_row_in_the_file(size, seed):
    log = simulate(seed=seed)
    log.loc[[120, 200], "x"] += size
    report = inspect_log(log, "x", "u", rows=(50, None))
    assert {each.rows for each in report.suspects if each.outlier} == {(119, 120), (120, 121), (199, 200), (200, 201)}
    assert "(--skip 120 --skip 200)" in report.findings[0] and report.suspects[3].bound_without <= 0.05
    assert not inspect_log(log, "x", "u", skip=[120, 200]).findings


def test_a_sensor_that_often_writes_a_code_for_failure():
    log, rows = simulate(T=1000), range(40, 1000, 70)
    log.loc[rows, "x"] = -999
    assert " ".join(f"--skip {row}" for row in rows) in inspect_log(log, "x", "u").findings[0]


def test_a_drifting_plant_breaks_the_first_halfs_bound():
    log = pd.concat([simulate(0.8), simulate(0.6, seed=1)])
    report = inspect_log(log, "x", "u")
    assert report.broken.min() > 0.5 and "breaks the other's bound" in report.findings[-1]


def test_sensor_noise_calls_for_a_slower_rate():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-1, 1], 80), 50)
    log = pd.DataFrame({"x": lfilter([0, 0.01], [1, -0.99], u) + rng.uniform(-0.02, 0.02, len(u)), "u": u})
    report = inspect_log(log, "x", "u")
    assert report.suggested_every == 5 and "--every 5" in report.findings[-1]


def test_a_forgotten_offset():
    log = simulate(c=0.5, effect=3)
    assert "--offset" in inspect_log(log, "x", "u").findings[0]
    assert not inspect_log(log, "x", "u", offset=True).findings


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda log: log.assign(u=0), "never moves u"),
        (lambda log: log.assign(u=-log.x), "x, u move in step"),
        (lambda log: log[:3], "cannot determine"),
    ],
)
def test_an_uninformative_log_is_diagnosed(change, message):
    report = inspect_log(change(simulate()), "x", "u", offset=True)
    assert report.bound is None and message in repr(report)
    with pytest.raises(NotInformative):
        report.disturbance()


@pytest.mark.parametrize(("T", "digits"), [(250, 17), (600, 17), (3000, 17), (100, 6), (70, 4)])
def test_growth_past_rounding(tmp_path, T, digits):
    simulate(1.2, T).to_csv(tmp_path / "log.csv", float_format=f"%.{digits}g", index=False)
    (finding,) = inspect_log(tmp_path / "log.csv", "x", "u").findings
    stop = int(finding.partition("--rows :")[2].partition(")")[0])
    assert inspect_log(tmp_path / "log.csv", "x", "u", rows=(0, stop)).bound is not None


def test_exact_data_have_no_outliers():
    report = inspect_log(simulate(noise=0), "x", "u")
    assert report.bound < 1e-12 and not report.findings


def test_runs_of_a_data_object_are_kept_apart():
    runs = Data.join(Data(log.x, log.u) for log in (simulate(T=101, noise=0), simulate(T=101, noise=0, seed=1)))
    assert inspect_log(runs, every=2).data.T == 200


def test_names_stay_text():
    log, name = simulate(), r"_<b>$\bad$"
    report = inspect_log(Data(log.x, log.u, state_names=[name]))
    axes = report.plot()
    axes[0].figure.savefig(io.BytesIO())
    assert axes[-1].get_legend().texts[0].get_text() == name and "<b>" not in report._repr_html_()
    plt.close(axes[0].figure)


def late(log):
    """The same log, from a plant whose input acts two samples late."""
    return log.assign(u=log.u.shift(-2)).dropna()


def test_a_missing_state_is_the_only_finding_and_comes_first():
    report = inspect_log(late(simulate(c=0.5)), "x", "u")
    (finding,) = report.findings
    assert "dead time" in finding and report.summary()[1][0] == ("finding", finding)


def test_a_curve_is_not_taken_for_a_missing_state():
    rng = np.random.default_rng(0)
    x, u = np.zeros((401, 2)), np.repeat(rng.uniform(-6, 6, 20), 20)
    for k, (angle, speed) in enumerate(x[:-1]):
        x[k + 1] = angle + 0.05 * speed, 0.8 * speed + 0.05 * (u[k] - 10 * np.sin(angle)) + rng.uniform(-1e-4, 1e-4)
    (finding,) = inspect_log(Data(x, u)).findings
    assert "not seem to be linear" in finding
    assert "missing" in inspect_log(Data(x[:, 0], u)).findings[0]


def test_the_memory_that_is_recommended_helps():
    log = late(simulate(T=600))
    plain = inspect_log(log, "x", "u")
    memory = int(plain.findings[0].partition("--memory ")[2][0])
    report = inspect_log(log, "x", "u", memory=memory)
    assert report.memory == memory and report.bound < 0.2 * plain.bound and not report.findings
    plt.close(report.plot()[0].figure)


def test_an_outlier_in_a_thinned_log_costs_one_row():
    log = simulate()
    log.loc[120, "x"] += 9
    assert "(--skip 120)" in inspect_log(log, "x", "u", every=4).findings[0]


def test_a_log_that_is_already_thinned():
    thinned = inspect_log(simulate(), "x", "u", every=3)
    assert repr(inspect_log(thinned.data)).partition("\n")[0] == repr(thinned).partition("\n")[0]


def test_a_short_log_has_no_bound_to_use():
    report = inspect_log(simulate(T=5), "x", "u")
    assert report.margin is None and "too short" in report.findings[0]
    with pytest.raises(NotInformative, match="too short"):
        report.disturbance()


def test_parameters_and_exogenous_signals():
    rng = np.random.default_rng(0)
    x, (u, p, d, w) = np.zeros(301), rng.uniform(-1, 1, (4, 301))
    for k in range(300):
        x[k + 1] = (0.6 + 0.3 * p[k]) * x[k] + u[k] + 2 * d[k] + 0.05 * w[k]
    log = pd.DataFrame({"x": x, "u": u, "p": p, "d": d})
    report = inspect_log(log, "x", "u", parameters="p", exogenous="d")
    assert 0.04 < report.bound < 0.05 and not report.findings and len(report.excitation) == 4
    assert [panel.get_ylabel() for panel in report.plot()[:4]] == list("xupd")
    plt.close()
    assert "never moves p" in inspect_log(log.assign(p=1), "x", "u", parameters="p", offset=True).findings[0]
    for option in ({"every": 2}, {"memory": 1}):
        assert inspect_log(log, "x", "u", exogenous="d", **option).bound is not None
    with pytest.raises(InvalidInput, match="parameters"):
        inspect_log(log, "x", "u", 2, parameters="p")


@pytest.mark.parametrize("every", [1, 3])
def test_with_memory_the_bound_is_the_problems_and_outliers_keep_their_rows(every):
    log = late(simulate(T=600))
    report = inspect_log(log, "x", "u", every, memory=2)
    problem = Problem(read_log(log, "x", "u", every), [5], [1], "auto", memory=2)
    assert report.disturbance() == pytest.approx(problem.estimate.bound, rel=0.05)
    log.loc[300, "x"] += 3
    assert abs(inspect_log(log, "x", "u", every, memory=2, rows=(50, None)).suspects[0].rows[1] - 300) <= 3 * every


def test_an_input_in_the_wrong_row():
    log = simulate().pipe(lambda log: log.assign(u=log.u.shift(1))).dropna()
    assert "--input-shift 1" in inspect_log(log, "x", "u").findings[0]
    assert not inspect_log(log, "x", "u", input_shift=1).findings


def test_a_plant_without_inputs():
    log = simulate(effect=0)
    assert not inspect_log(log, "x").findings
    assert Problem(inspect_log(log, "x", every=3).data, [1], None, "auto").estimate.bound > 0.05 * (1 + 0.8 + 0.64)
    assert "missing" in Problem(Data(lfilter([1], [1, -0.9], log.x), None), [9], None, "auto").estimate.remark
