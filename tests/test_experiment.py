"""A designed experiment keeps the true plant within its limits, and moves it well."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from ddrci import Data, InvalidInput, NotInformative, Polytope, design_experiment, read_log
from ddrci._benchmark.bench_experiment import half_a_bump, open_loop_run
from ddrci._benchmark.process_plants import PROCESS_PLANTS, with_noise
from ddrci._benchmark.sensor_plants import SENSOR_PLANTS, experiment

STEP = np.repeat([0, 0.2], [30, 50])


def lag(u, noise=0.01):
    return lfilter([0, 0.3], [1, -0.9], u) + np.random.default_rng(0).uniform(-noise, noise, len(u))


@pytest.mark.parametrize("name", ["long dead time", "inverse response", "ringing", "integrating", "column"])
def test_from_half_a_bump_the_true_plant_keeps_its_limits(name):
    plant = with_noise(PROCESS_PLANTS[name], 0.03)
    inputs = design_experiment(half_a_bump(plant), plant.output_limits, plant.input_limits, samples=600).inputs
    _, outputs = open_loop_run(plant, np.pad(inputs, [(0, 100), (0, 0)], "edge"))
    assert 0.3 < np.abs(outputs).max() < 1 and np.abs(inputs).max() <= 1
    assert all(np.count_nonzero(np.diff(np.sign(half[:, 0]))) > 4 for half in np.split(inputs, 2))


def test_offsets_units_and_a_start_outside_the_limits(tmp_path):
    names = {"state_names": [r"$\bad$"], "input_names": ["=power"]}
    log = Data(1e4 + 1e3 * lag(STEP), 1e-3 * (5 + STEP), sample_time=0.5, **names).thinned(2)
    design = design_experiment(log, [[10_500, 12_000]], [[5e-3, None]], samples=300)
    shares = np.r_[np.full(100, design.start_input[0]), design.inputs[:, 0]] / 1e-3 - 5
    true = 1e4 + 1e3 * lag(shares, 0)[100:]
    assert 10_500 < true.min() < true.max() < 12_000 and np.abs(true - design.predicted[:, 0]).max() < 100
    design.save(tmp_path / "next.csv")
    assert pd.read_csv(tmp_path / "next.csv").columns.tolist() == ["time", "'=power"]
    saved = read_log(tmp_path / "next.csv", "=power", ())
    assert np.array_equal(saved.X[0], design.inputs[:-1, 0]) and saved.sample_time == 0.5
    figure = design.plot()[0].figure
    figure.savefig(io.BytesIO())
    plt.close(figure)


def test_coupled_limits_several_runs_and_an_exogenous_signal():
    u, v, load = np.repeat(np.random.default_rng(1).uniform(-0.2, 0.2, (3, 12)), 20, axis=1)
    log = Data(lag(u - 0.5 * v + 0.3 * load), np.c_[u, v], exogenous=load)
    diamond = Polytope([[1, 1], [1, -1], [-1, 1], [-1, -1]], np.ones(4))
    design = design_experiment(log.select(np.arange(log.T) != 100), [1], diamond, samples=240)
    assert np.abs(design.inputs).sum(axis=1).max() <= 1 + 1e-12 and "d1 will vary" in repr(design)
    assert 0.4 < np.abs(lag(design.inputs @ [1, -0.5] + 0.3 * load, 0)).max() < 1


@pytest.mark.parametrize("excitation", [0.6, 0.03])
def test_a_plant_that_needs_feedback_is_refused(excitation):
    plant = SENSOR_PLANTS["pendulum"]
    with pytest.raises(InvalidInput, match="needs feedback to stand"):
        design_experiment(experiment(plant, T=300, excitation=excitation), plant.output_limits, plant.input_limits)


REFUSED = {
    "never moves u2": (Data(lag(STEP), np.c_[STEP, 0 * STEP]), [1], [1, 1], {}),
    "does not stand out": (Data(lag(0 * STEP), STEP), [1], [1], {}),
    "steps in a row": (Data(lag(STEP)[25:35], STEP[25:35]), [1], [1], {}),
    "cannot bring the outputs": (Data(lag(STEP), STEP), [[10, 20]], [1], {}),
    "leaves no room": (Data(lag(STEP), STEP), [0.005], [1], {}),
    "samples must be": (Data(lag(STEP), STEP), [1], [1], {"samples": 10**9}),
    "at least one input": (Data(lag(STEP), None), [1], None, {}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_cause(message):
    log, states, inputs, options = REFUSED[message]
    with pytest.raises((InvalidInput, NotInformative), match=message):
        design_experiment(log, states, inputs, **options)
