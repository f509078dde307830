"""No transition is made up: across gaps, missing values, chosen rows or files."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from scipy.signal import lfilter

from ddrci import Data, InvalidInput, read_log
from ddrci.fit import smallest_bound

N = 60
ROW = np.arange(N)
STAMPS = pd.Series(pd.date_range("2024-01-31 23:59:45", periods=N, freq="500ms"))


def log(**columns):
    "The state is the row number, so a true transition raises it by one."
    return pd.DataFrame({**columns, "x": ROW + 0.0, "u": np.cos(ROW)})


def starts(tmp_path, frame, every=1, **options):
    text = frame if isinstance(frame, str) else frame.to_csv(index=False)
    (tmp_path / "log.csv").write_text(text, encoding="utf-8")
    data = read_log(tmp_path / "log.csv", "x", "u", every, **options)
    assert (data.X_plus - data.X == every).all()
    assert np.allclose(data.U, np.cos(data.X))
    return data.X[0].astype(int).tolist()


def all_but(*rows):
    return [row for row in range(N - 1) if row not in rows]


CLOCKS = {
    "seconds": {"t": 0.02 * ROW},
    "jitter": {"Time (s)": ROW + np.random.default_rng(0).uniform(-0.2, 0.2, N)},
    "epoch": {"timestamp": 1_700_000_000_000 + 20 * ROW},
    "counter": {"k": ROW},
    "unknown name behind an index": {"": np.where(ROW > 20, ROW - 1, ROW), "aika": 0.1 * ROW},
    "behind a temperature": {"T": 20 + np.sin(ROW), "elapsed": ROW},
    "ISO": {"when": STAMPS.map(pd.Timestamp.isoformat)},
    "time zone": {"when": STAMPS.dt.tz_localize("Europe/Berlin")},
    "day first": {"when": STAMPS.dt.strftime("%d.%m.%Y %H:%M:%S,%f")},
    "month first": {"when": STAMPS.dt.strftime("%m/%d/%y %I:%M:%S.%f %p")},
    "month name": {"when": STAMPS.dt.strftime("%d-%b-%Y %H:%M:%S.%f")},
    "date and clock": {"Date": STAMPS.dt.strftime("%d/%m/%Y"), "Time": STAMPS.dt.strftime("%H:%M:%S.%f")},
    "minutes": {"when": [f"{row // 2:02}:{row % 2 * 30:02}.0" for row in ROW]},
    "duration": {"when": pd.to_timedelta(ROW, "s")},
    "days": {"when": pd.date_range("2024-01-01", periods=N).strftime("%d/%m/%Y")},
    "serial date": {"date": 45000 + ROW / 86400},
    "with a unit": {"time": [f"{row} ms" for row in ROW]},
}


@pytest.mark.parametrize("form", CLOCKS)
def test_a_gap_in_time_splits_the_run(tmp_path, form):
    with pytest.warns(UserWarning, match=r"in the time column.* 1 transition.*row 20 \(line 22\)"):
        assert starts(tmp_path, log(**CLOCKS[form]).drop(20)) == all_but(19, 20)


def test_gaps_in_other_formats(tmp_path):
    frame = log(when=STAMPS).drop(20)
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    frame.assign(when=frame.when.dt.time).to_excel(tmp_path / "b.xlsx", index=False)
    np.savez(tmp_path / "c.npz", **frame)
    for source in (*tmp_path.iterdir(), frame, frame.set_index("when"), frame.drop(columns="when")):
        with pytest.warns(UserWarning, match="in the time column"):
            assert read_log(source, "x", "u").X[0].tolist() == all_but(19, 20)


@pytest.mark.parametrize("cell", ["", "NaN", "inf", "n/a", "#DIV/0!", "-", "about 3"])
@pytest.mark.parametrize(("column", "lost"), [("x", (19, 20)), ("u", (20,)), ("t", (19, 20))])
def test_a_missing_value_splits_the_run(tmp_path, cell, column, lost):
    frame = log(t=ROW).astype(object)
    frame.loc[20, column] = cell
    with pytest.warns(UserWarning, match="split the run.*row 20"):
        assert starts(tmp_path, frame) == all_but(*lost)


@pytest.mark.parametrize("line", ["NaN NaN NaN", "20", "0.5 0.25", "20 0.5 0.5 21 0.25", "#20 0.5 1", "x u other"])
def test_a_damaged_row_splits_a_run_without_time(tmp_path, line):
    lines = log().assign(other=np.sin(ROW)).to_csv(index=False, sep=" ").splitlines()
    lines[21] = line
    with pytest.warns(UserWarning, match="row 20"):
        assert starts(tmp_path, "\n".join(lines)) == all_but(19, 20)


def test_a_blank_row_without_time_is_layout_and_says_so(tmp_path):
    with pytest.warns(UserWarning, match="blank or comment lines"):
        assert starts(tmp_path, log().to_csv(index=False).replace("\n20.0", "\n\n20.0")) == all_but()


def test_a_footer_of_totals_is_no_sample(tmp_path):
    assert starts(tmp_path, log(t=ROW).to_csv(index=False) + "Mean,29.5,0.01\n") == all_but()


def test_a_log_that_ends_within_a_number(tmp_path):
    text = log()[["u", "x"]].to_csv(index=False, float_format="%.12f", lineterminator="\n")
    assert starts(tmp_path, text.rstrip()) == all_but()
    with pytest.warns(UserWarning, match="cut short"):
        assert starts(tmp_path, text[:-15]) == all_but(58)


def test_restarts_and_repeats(tmp_path):
    with pytest.warns(UserWarning, match="gaps"):
        assert starts(tmp_path, log(t=ROW % 30)) == all_but(29)
    with pytest.warns(UserWarning, match="gaps"):
        assert starts(tmp_path, log(t=ROW).iloc[np.sort([*ROW, 20])]) == all_but()
    assert starts(tmp_path, log(t=ROW % 30), time=False) == all_but()


def test_newest_first(tmp_path):
    with pytest.warns(UserWarning, match="runs backwards"):
        assert starts(tmp_path, log(when=STAMPS)[::-1], every=2) == list(range(N - 2))
    with pytest.raises(InvalidInput, match="aika.*--time"):
        starts(tmp_path, log(aika=ROW)[::-1])
    with pytest.warns(UserWarning, match="runs backwards"):
        assert starts(tmp_path, log(aika=ROW)[::-1], time="aika") == all_but()


FILTERS = {"two in three": 0.7, "most": 0.9}


@pytest.mark.parametrize("share", FILTERS.values(), ids=list(FILTERS))
def test_a_filtered_frame_is_split(tmp_path, share):
    kept = np.random.default_rng(1).random(N) < share
    real = np.flatnonzero(kept[:-1] & kept[1:]).tolist()
    timed = log(t=ROW / 10)[kept]
    frames = [log()[kept], timed.set_index("t"), log().set_index(STAMPS)[kept], log(k=ROW).set_index("k")[kept]]
    for frame in frames:
        with pytest.warns(UserWarning, match="split the run"):
            assert Data(frame[["x"]], frame["u"]).X[0].tolist() == real
    for frame in [*frames, timed, timed.reset_index(drop=True)]:
        with pytest.warns(UserWarning, match="split the run"):
            assert read_log(frame, "x", "u").X[0].tolist() == real
    with pytest.warns(UserWarning, match="split the run"):
        assert starts(tmp_path, log()[kept].to_csv()) == real


def test_a_frame_that_was_thinned_by_hand_says_so():
    for read in (lambda frame: read_log(frame, "x", "u"), lambda frame: Data(frame.x, frame.u)):
        with pytest.warns(UserWarning, match="every=5"):
            assert read(log(t=ROW)[::5]).T == 11


@pytest.mark.filterwarnings("error")
def test_a_steady_clock_overrules_the_row_numbers():
    frame = log(t=ROW).sample(frac=1, random_state=0, ignore_index=True)
    assert read_log(frame.sort_values("t"), "x", "u").X[0].tolist() == all_but()


def test_row_numbers_hide_no_bad_time_column():
    shuffled = log(t=ROW).sample(frac=1, random_state=0, ignore_index=True)
    for frame in (shuffled, shuffled.assign(k=ROW), shuffled.set_index("t")):
        with pytest.raises(InvalidInput, match="does not run forwards"):
            read_log(frame, "x", "u")
    for time, words in ((ROW // 4, "short gaps cannot be seen"), ([f"at {k}" for k in ROW], "cannot be read as times")):
        with pytest.warns(UserWarning, match=words):
            read_log(log(time=time), "x", "u")


@pytest.mark.parametrize(("ratio", "jitter"), [(1.45, 0), (0.7, 0), (1.1, 0), (1.45, 0.1), (1.2, 0.02), (2, 0)])
@pytest.mark.parametrize("change", [10, 30, 45])
def test_only_one_rate_is_kept(tmp_path, ratio, jitter, change):
    times = np.r_[0, np.cumsum(np.where(ROW[:-1] < change, 1, ratio))]
    times = times + np.random.default_rng(0).uniform(-jitter, jitter, N)
    with pytest.warns(UserWarning, match="changes of step"):
        kept = np.array(starts(tmp_path, log(t=times)))
    assert len(kept) > 20 and len(set(kept < change)) == 1


def test_a_time_vector_as_long_as_the_inputs(tmp_path):
    rows = np.delete(ROW, 20)
    savemat(tmp_path / "log.mat", {"t": rows[:-1] / 10, "u": np.cos(rows[:-1]), "x": rows + 0.0})
    for time in (None, "t"):
        with pytest.warns(UserWarning, match="gaps"):
            assert read_log(tmp_path / "log.mat", "x", "u", time=time).X[0].tolist() == all_but(19, 20)


@pytest.mark.parametrize(
    ("form", "seconds"),
    [("seconds", 0.02), ("epoch", 0.02), ("counter", None), ("ISO", 0.5), ("serial date", 1), ("with a unit", 0.001)],
)
def test_the_sample_time(form, seconds):
    assert read_log(log(**CLOCKS[form]), "x", "u").sample_time == seconds
    assert read_log(log(**CLOCKS[form]), "x", "u", time=False, sample_time=3).sample_time == 3


def test_no_unit_is_made_up_and_no_period_renamed_in_silence():
    assert [read_log(log(**{name: 20.0 * ROW}), "x", "u").time_unit for name in ("time", "time (ms)")] == ["", "s"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        data = read_log(log(time=20.0 * ROW), "x", "u", sample_time=0.02)
    assert (data.sample_time, data.time_unit) == (0.02, "s")
    with pytest.warns(UserWarning, match="only renames"):
        assert read_log(log(time=20.0 * ROW), "x", "u", sample_time=0.1).sample_time == 0.1
    with pytest.warns(UserWarning, match="only renames"):
        data.replace(sample_time=0.06)


def lag_log(times, rows=slice(None), pole=0.95):
    "An even log of a noisy lag, of which `rows` are kept and stamped with `times`."
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, 500), 8)
    y = lfilter([0, 1 - pole], [1, -pole], u) + rng.normal(0, 0.002, len(u))
    return pd.DataFrame({"time (s)": times, "y": y[rows][: len(times)], "u": u[rows][: len(times)]})


@pytest.mark.filterwarnings("ignore:.*short gaps cannot be seen")
@pytest.mark.filterwarnings("error:.*split the run")
@pytest.mark.parametrize("rate", [120, 300, 350, 400, 440, 480, 512, 600, 700, 800, 900, 1100, 1500, 4000])
def test_rounded_stamps_lose_no_row(rate):
    data = read_log(lag_log(np.round(np.arange(2000) / rate, 3)), "y", "u")
    assert data.T == 1999 and data.sample_time == pytest.approx(1 / rate, rel=2e-3)


@pytest.mark.parametrize("rate", [300, 400, 600])
def test_rounded_stamps_still_show_a_gap(rate):
    rows = np.delete(np.arange(2000), 700)
    with pytest.warns(UserWarning) as caught:
        assert read_log(lag_log(np.round(rows / rate, 3), rows), "y", "u").T == 1997
    assert "cost 1 transition" in str(caught[-1].message)


@pytest.mark.parametrize("pole", [0.3, 0.95, 0.995])
@pytest.mark.parametrize("one_in", [4, 5, 10])
def test_regular_losses_are_not_taken_for_rounding(one_in, pole):
    rows = np.flatnonzero(np.arange(2000) % one_in)
    with pytest.warns(UserWarning, match="gaps, missing"):
        data = read_log(lag_log(rows / 1000, rows, pole), "y", "u")
    assert (np.diff(rows) == 1).sum() == data.T and data.sample_time == 0.001


DRAWS = np.random.default_rng(0)
LOOP_TIMES = {
    "at random": DRAWS.integers(15, 28, 1500),
    "wandering": np.round(21 + 5 * np.sin(np.arange(1500) / 40) + DRAWS.uniform(-1, 1, 1500)),
    "drifting": np.round(np.linspace(15, 27, 1500)),
    "by mode": np.repeat(DRAWS.choice([15, 17, 20, 24, 27], 50), 30),
    "mostly short": np.minimum(14 + DRAWS.geometric(0.2, 1500), 27),
    "now and then": DRAWS.choice([15, 20, 27], 1500, p=[0.05, 0.9, 0.05]),
}


@pytest.mark.filterwarnings("ignore:.*the model is for their mean")
@pytest.mark.parametrize("form", LOOP_TIMES)
def test_an_uneven_loop_keeps_its_rows(form):
    steps = LOOP_TIMES[form]
    data = read_log(lag_log(np.cumsum(steps)).rename(columns={"time (s)": "time"}), "y", "u")
    assert data.T == 1499 and data.sample_time == pytest.approx(steps.mean(), rel=2e-3) and not data.time_unit


def test_a_log_that_is_mostly_gaps_is_refused():
    kept = np.random.default_rng(1).random(N) < 0.3
    for frame in (log(t=ROW / 10)[kept].reset_index(drop=True), log()[kept], log().mask(np.c_[~kept, ~kept])):
        with pytest.raises(InvalidInput, match="too few to trust"):
            read_log(frame, "x", "u")
    with pytest.raises(InvalidInput, match="too few to trust"):
        Data(log().x[kept], log().u[kept])
    with pytest.warns(UserWarning, match="missing values"):
        assert read_log(log().assign(x=np.where(ROW < 45, np.nan, ROW)), "x", "u").T == 14


def test_an_unnamed_first_column_with_fractions_is_the_time(tmp_path):
    np.savetxt(tmp_path / "log.txt", log(t=ROW / 50))
    assert read_log(tmp_path / "log.txt", 1, 2).sample_time == 0.02


def test_parameters_and_exogenous_signals_stay_with_their_rows():
    frame = log(p=np.sin(ROW), load=np.where(ROW == 20, np.nan, ROW**2))
    with pytest.warns(UserWarning, match="no value for load"):
        data = read_log(frame, "x", "u", parameters="p", exogenous=["load"])
    assert data.X[0].tolist() == all_but(20) and (data.parameter_names, data.exogenous_names) == (("p",), ("load",))
    assert np.array_equal(data.parameters, np.sin(data.X)) and np.array_equal(data.exogenous, data.X**2)


def test_coarse_stamps_show_long_gaps(tmp_path):
    with pytest.warns(UserWarning) as caught:
        assert starts(tmp_path, log(time=ROW // 4).drop(range(20, 28))) == all_but(*range(19, 28))
    assert "short gaps cannot be seen" in str(caught[0].message)


def test_windows_never_span_a_gap(tmp_path):
    with pytest.warns(UserWarning):
        assert starts(tmp_path, log(t=ROW).drop(23), every=10) == [*range(13), *range(24, 50)]


def test_equal_readings_hide_no_gap():
    frame = log(t=ROW).assign(x=ROW // 30)
    data = read_log([frame[:20], frame[:20]], "x", "u", skip=10)
    assert np.flatnonzero(~data.follows).tolist() == [0, 9, 17, 26]


def test_rows_and_skip(tmp_path):
    assert starts(tmp_path, log(t=ROW), rows=(50, 54)) == [50, 51, 52]
    assert starts(tmp_path, log(t=ROW), rows=slice(-3, None)) == [57, 58]
    assert starts(tmp_path, log(t=ROW), rows=range(10), skip=[3, slice(6, 8)]) == [0, 1, 4, 8]
    assert starts(tmp_path, log(t=np.where(ROW < 40, ROW / 10, ROW)), rows=(40, None)) == list(range(40, N - 1))


def test_several_files(tmp_path):
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    log(t=ROW)[:9].to_csv(paths[0], index=False)
    log(t=ROW)[9:14][["u", "x", "t"]].rename(columns=str.upper).to_csv(paths[1], index=False)
    assert read_log(paths, "x", "u", 3).X.tolist() == [[0, 1, 2, 3, 4, 5, 9, 10]]
    log(t=2 * ROW).to_csv(paths[1], index=False)
    with pytest.raises(InvalidInput, match="different time steps"):
        read_log(paths, "x", "u")


@pytest.mark.parametrize(
    "options",
    [
        *({"every": every} for every in (0, 1.5, N, 10**30)),
        *({"rows": rows} for rows in (5, "1:5", (1, 2, 3), (70, None), slice(0, 9, 2), (0.5, 9))),
        *({"input_shift": shift} for shift in (-1, 0.5, N, 10**30)),
        *({"skip": skip} for skip in (N, "3", [1.5])),
        *({"states": states} for states in ([], "u", ["x", "x"], 9, None, True, 1.0)),
        *({"path": path} for path in ([], 3, "absent.csv", ".", "nul\0.csv")),
        *({"time": "u"}, {"decimal": ";"}, {"delimiter": "ab"}, {"encoding": "nonsense"}),
    ],
    ids=str,
)
def test_bad_arguments(tmp_path, options):
    log(t=ROW).to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(InvalidInput):
        read_log(**{"path": tmp_path / "log.csv", "states": "x", "inputs": "u", **options})


def test_frames_keep_their_names():
    data = Data(log()[["x"]], log()["u"])
    assert (data.state_names, data.input_names, data.T) == (("x",), ("u",), N - 1)


def test_a_long_log_with_a_late_fault(tmp_path):
    lines = [f"{k},{k},1" for k in range(300_000)]
    lines[290_000] = "290000,error,1"
    (tmp_path / "log.csv").write_text("\n".join(["t,x,u", *lines]))
    with pytest.warns(UserWarning, match="line 290002"):
        data = read_log(tmp_path / "log.csv", "x", "u")
    assert data.T == 299_997 and (data.X_plus - data.X == 1).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "states", "inputs", "every", "T", "bound"),
    [
        ("dcmotor_prbs.csv", "y", "u", 2, 4091, [27.3]),
        ("tanks_Tank2.mat", "y", "u", 5, 7495, [0.298, 0.599]),
        ("tclab_random_steps.txt", ["Temperature 1", "temperature 2"], ["Heater 1", "heater_2"], 1, 200, None),
        ("tclab_sine.csv", ["T1", "T2"], "Q1", 1, 900, None),
        ("heater_steps.xlsx", 2, 1, 1, 570, None),
    ],
)
def test_measured_logs(shared, name, states, inputs, every, T, bound):
    data = read_log(shared / "logs" / name, states, inputs, every)
    assert data.T == T
    if bound:
        assert smallest_bound(data, True) == pytest.approx(bound, rel=2e-3)


def test_two_time_columns(tmp_path):
    paused = STAMPS + pd.to_timedelta(60 * (ROW > 20), "s")
    for frame in (
        log(t=ROW, when=paused),
        log(t=ROW + (ROW > 20), when=STAMPS),
        log(t=ROW, when=paused.dt.floor("2s")),
    ):
        with pytest.warns(UserWarning, match="time column"):
            assert starts(tmp_path, frame) == all_but(20)
    assert starts(tmp_path, log(date=[f"2024-01-{1 + row % 28:02}" for row in ROW], t=ROW)) == all_but()


def test_labelled_rows_of_numbers_are_no_samples(tmp_path):
    text = log(mode="run").to_csv(index=False) + "Average:,29.5,0.01\n"
    with pytest.warns(UserWarning, match="summary"):
        assert starts(tmp_path, text) == all_but()


def test_a_comma_in_an_unquoted_remark_shifts_nothing(tmp_path):
    text = log(mode="run", other=np.sin(ROW)).assign(note="ok").to_csv(index=False).splitlines()
    text[21] = text[21].replace("run", "run, slowly")
    with pytest.warns(UserWarning, match="wrong number of fields"):
        assert starts(tmp_path, "\n".join(text)) == all_but(19, 20)


def test_positions_count_from_the_table(tmp_path):
    log(t=ROW).to_excel(tmp_path / "log.xlsx", index=False, header=False, startcol=1, startrow=1)
    with pytest.warns(UserWarning, match="positions count from"):
        assert np.array_equal(read_log(tmp_path / "log.xlsx", 1, 2).X[0], ROW[:-1])


@pytest.mark.parametrize(("shift", "lost"), [(1, (19, 20, 40 - 1)), (2, (18, 19, 20, 40 - 2, N - 2))])
@pytest.mark.parametrize("order", [1, -1])
def test_shifted_inputs_come_from_the_same_run(tmp_path, shift, lost, order):
    frame = log(t=ROW).assign(u=np.where(ROW == 40, np.nan, np.cos(ROW - shift))).drop(20)[::order]
    with pytest.warns(UserWarning):
        assert starts(tmp_path, frame, input_shift=shift) == all_but(*lost)
    with pytest.warns(UserWarning):
        assert read_log(frame, "x", "u", 3, input_shift=shift).input_shift == shift


def test_thinning_in_memory_is_thinning_on_reading():
    thinned, read = Data(log().x, log().u).thinned(3), read_log(log(), "x", "u", 3)
    assert thinned.every == 3 and (thinned.X_plus - thinned.X == 3).all()
    assert np.array_equal(thinned.variations, read.variations)
    assert thinned.replace(state_names=["level"]).unthinned.state_names == ("level",)


def test_no_argument_relabels_a_log():
    data = read_log(log(), "x", "u")
    for changes in ({"every": 3}, {"input_shift": 1}, {"unthinned": data}):
        with pytest.raises(InvalidInput, match="relabel"):
            data.replace(**changes)
        with pytest.raises(InvalidInput, match="relabel"):
            Data.from_matrices(data.X_plus, data.X, data.U, **changes)
    with pytest.raises(InvalidInput, match="relabel"):
        data.thinned(3).replace(every=1)
    with pytest.raises(AttributeError, match="thinned"):
        data.every = 3


def test_reading_in_threads_loses_no_warning(tmp_path, request):
    log(when=STAMPS).drop(20).to_csv(tmp_path / "log.csv", index=False)
    log(when=STAMPS).drop(20).to_excel(tmp_path / "log.xlsx", index=False)
    interval = sys.getswitchinterval()
    request.addfinalizer(lambda: sys.setswitchinterval(interval))
    sys.setswitchinterval(1e-5)
    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(6) as pool:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        list(pool.map(lambda path: read_log(path, "x", "u"), [*tmp_path.iterdir()] * 9))
        assert warnings.filters == before
    assert sum("split the run" in str(each.message) for each in caught) == 18
