"""Every ordinary way of saving one log gives the same data, and every ambiguous one gives a way out."""

import gzip
import io
import itertools
import json
import re
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from ddrci import InvalidInput, read_log
from ddrci._readers.columns import guess_columns, list_columns
from ddrci._readers.formats import open_tables

N = 40
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "time": 0.25 * np.arange(N),
        "pump": RNG.uniform(-2, 2, N).round(2),
        "level": RNG.normal(size=N).round(3),
        "speed": RNG.normal(1200, 400, N).round(1),
    }
)
STATES, X, U = ["level", "speed"], FRAME[["level", "speed"]].to_numpy(), FRAME[["pump"]].to_numpy()
CSV = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)
GERMAN = CSV.replace(",", ";").replace(".", ",")
SPACED = BODY.replace(",", " ")
STAMPS = pd.Series(pd.date_range("2024-03-01 23:59:55", periods=N, freq="250ms"))


def csv(frame=FRAME, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **options})


def savetxt(values=FRAME, **options):
    file = io.StringIO()
    np.savetxt(file, values, **options)
    return file.getvalue()


def insert(text, line, new):
    lines = text.split("\n")
    return "\n".join([*lines[:line], new, *lines[line:]])


def write(folder, content, name="log.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def check(path, states=STATES, inputs="pump", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        data = read_log(path, states, inputs, **options)
    assert np.array_equal(data.X.T, X[:-1]) and np.array_equal(data.X_plus.T, X[1:])
    assert np.array_equal(data.U.T, U[:-1])
    return data


NAMED = {
    "clean": CSV,
    "tabs": csv(sep="\t"),
    "bars": csv(sep="|"),
    "semicolons": csv(sep=";"),
    "decimal commas": GERMAN,
    "tabs and decimal commas": csv(sep="\t", decimal=","),
    "spaces and decimal commas": csv(sep=" ", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "thousands commas": csv(FRAME.assign(speed=FRAME.speed.map("{:,.1f}".format))),
    "thousands points": csv(FRAME.assign(speed=FRAME.speed.map("{:_.1f}".format)), sep=";")
    .replace(".", ",")
    .replace("_", "."),
    "thousands spaces": csv(FRAME.assign(speed=FRAME.speed.map("{:_.1f}".format)), sep=";")
    .replace(".", ",")
    .replace("_", " "),
    "comma and tab": CSV.replace(",", ",\t"),
    "comma and space": CSV.replace(",", " , "),
    "all quoted": csv(quoting=1),
    "aligned": FRAME.to_string(index=False),
    "aligned with an index": FRAME.to_string(),
    "aligned by tabs": "\n".join(
        line.replace(",", "\t" * (1 + k % 2), 1 + k % 3) for k, line in enumerate(CSV.split())
    ).replace(",", "\t"),
    "markdown": "".join(f"| {line.replace(',', ' | ')} |\n" for line in insert(CSV, 1, "---,---,---,---").split()),
    "numpy header": savetxt(header="time pump level speed"),
    "numpy header with commas": savetxt(header="time, pump, level, speed"),
    "numpy header with spaces": savetxt(header="time pump level speed", delimiter=","),
    "numpy header with tabs": savetxt(header="time\tpump\tlevel\tspeed", delimiter="\t"),
    "numpy header and title": savetxt(header="Rig 3, first test run\ntime pump level speed\ns V m rpm", footer="end"),
    "numpy header and prefix": savetxt(header="columns: time pump level speed"),
    "units beside names": "Time (s) Pump (V) Level [m] Speed (rpm)\n" + SPACED,
    "comma within a unit": "time (s, relative),pump,level,speed\n" + BODY,
    "MATLAB comment": "% time pump level speed\n" + SPACED,
    "Fortran exponents": savetxt(header="time pump level speed").replace("e+", "D+").replace("e-", "D-"),
    "pandas index": csv(index=True),
    "R row names": csv(FRAME.set_axis(range(1, N + 1)), index=True, index_label=False, sep=" ", quoting=2),
    "index called #": csv(index=True, index_label="#"),
    "trailing separators": CSV.replace("\n", ",\n"),
    "trailing separators below the header": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "trailing semicolons": CSV.replace("\n", ";\n"),
    "leading separators": "".join(f",{line}\n" for line in CSV.split()),
    "title": "Test 3, 12 May\n\n" + CSV,
    "settings": "Rate,4\nGain,1.5,2.5,3.5\n" + "Channel,on\n" * 60 + "\n" + CSV,
    "numeric settings": "40,4,1,0\n" + CSV,
    "units row": insert(CSV, 1, "s,V,m,1/min"),
    "group row": "rig,input,state,state\n" + CSV,
    "names on two lines": '"time\n(s)","pump\n(V)","level\n(m)",speed\n' + BODY,
    "padded capitals": " TIME , Pump,LEVEL\u00a0,\tspeed\n" + BODY,
    "declared separator": "sep=;\n" + GERMAN,
    "blank rows": insert(insert(insert(CSV, 9, ""), 5, ",,,"), 3, "  ") + "\n\n,,,\n",
    "blank after each row": CSV.replace("\n", "\r\r\n"),
    "old Mac line ends": CSV.replace("\n", "\r"),
    "comments": "# rig 3\n" + insert(insert(CSV, 20, "# valve 2 opened, slowly"), 2, "# warm"),
    "comments among spaces": insert(CSV.replace(",", " "), 20, "# valve opened"),
    "comment after a sample": CSV.replace("\n1.0,", " # note\n1.0,"),
    "event line": insert(CSV, 3, "Pump started"),
    "repeated header": insert(insert(CSV, 25, HEADER), 3, HEADER),
    "footer": CSV + "End of log\n\x1a",
    "NUL padding": CSV + "\0" * 100,
    "remark in one row": CSV.replace("\n1.0,", ",pump started\n1.0,"),
    "remarks left off": CSV.replace("speed", "speed,remark").replace("\n1.0,", ",ok\n1.0,"),
    "text columns": csv(FRAME.assign(note='a "b"; c, 1 2 3\nd', mode="run 1", flag=True)),
    "slow sensor": csv(FRAME.assign(ambient=np.where(np.arange(N) % 10, np.nan, 21.5))),
    "units in cells": csv(FRAME.assign(pump=FRAME.pump.map("{} V".format))),
    "date and clock": csv(FRAME.assign(time=STAMPS.dt.strftime("%H:%M:%S.%f"), date=STAMPS.dt.strftime("%d/%m/%Y"))),
    "stamp among spaces": csv(FRAME.assign(time=STAMPS)).replace(",", " "),
    "on its side": csv(FRAME.T, index=True, header=False),
    **{f"JSON {form}": FRAME.to_json(orient=form) for form in ("columns", "index", "records", "split", "table")},
    "JSON lines": FRAME.to_json(orient="records", lines=True),
    "JSON lists": json.dumps({"rig": "3", **FRAME.assign(time=STAMPS.astype(str)).to_dict("list")}, indent=1),
    "JSON lists within": json.dumps({"rig": {"gains": [1, 2], "log": FRAME.to_dict("list")}}),
    "JSON records within": json.dumps({"rate": 4, "samples": FRAME.to_dict("records")}),
    "JSON records beside lists": json.dumps({"tags": ["a", "b"], "log": {"samples": FRAME.to_dict("records")}}),
    "JSON rows beside names": json.dumps({"names": list(FRAME), "rows": FRAME.values.tolist()}),
    "JSON named signals": json.dumps({"signals": [{"name": name, "values": list(FRAME[name])} for name in FRAME]}),
    "JSON below a comment": "// rig 3\n" + FRAME.to_json(),
    "JSON rows": json.dumps([list(FRAME), *FRAME.to_numpy().tolist()]),
    "units in brackets first": "[s],[V],[m],[rpm]\n" + CSV,
    "single quotes": "'time','pump','level','speed'\n" + BODY,
    "gzip": gzip.compress(CSV.encode()),
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page in the title": ("Prüfstand °C\n" + GERMAN).encode("cp1252"),
}


@pytest.mark.parametrize("form", NAMED)
def test_text_with_names(tmp_path, form):
    check(write(tmp_path, NAMED[form]))


UNNAMED = {
    "commas": BODY,
    "spaces": savetxt(),
    "decimal commas": GERMAN.split("\n", 1)[1],
    "title": "Rig 3 on a Monday in May\n" + SPACED,
    "comment": "# recorded on the third of May\n" + SPACED,
    "numbered columns": csv(pd.DataFrame(FRAME.to_numpy())),
    "on its side": savetxt(FRAME.T),
    "byte-order mark": BODY.encode("utf-8-sig"),
}


@pytest.mark.parametrize("form", UNNAMED)
def test_text_by_position(tmp_path, form):
    check(write(tmp_path, UNNAMED[form], "log.mat"), [2, -1], 1)


@pytest.mark.parametrize(
    ("name", "page"), [("Höhe", "cp1252"), ("Уровень", "cp1251"), ("水位", "cp932"), ("ł", "cp1250")]
)
def test_names_choose_the_code_page(tmp_path, name, page):
    path = write(tmp_path, CSV.replace("level", name).encode(page))
    assert check(path, [name, "speed"]).state_names[0] == name
    assert check(path, [2, 3], encoding=page).state_names[0] == name


def test_every_digit_is_kept(tmp_path):
    values = RNG.normal(size=(200, 2)) * 10.0 ** RNG.integers(-9, 9, (200, 2))
    assert np.array_equal(read_log(write(tmp_path, savetxt(values)), 0, 1).X[0], values[:-1, 0])


def test_workbooks(tmp_path):
    path = tmp_path / "log.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"gain": [1, 2], "rate": [3, 4]}).to_excel(book, sheet_name="Settings")
        FRAME.assign(time=STAMPS).to_excel(book, sheet_name="Run 1", startrow=3, startcol=2)
        book.sheets["Run 1"]["A1"], book.sheets["Run 1"]["J8"] = "Rig 3", 17.5
    check(path)
    with pd.ExcelWriter(path, mode="a") as book:
        FRAME.astype(str).to_excel(book, sheet_name="Run 2", index=False)
    with pytest.raises(InvalidInput, match=r"several sheets.*Run 1.*Run 2.*--sheet"):
        check(path)
    check(path, sheet="run 2")
    check(path, sheet=1)
    assert read_log(path, STATES, "pump", sheet=["Run 1", "Run 2"]).T == 2 * (N - 1)
    with pytest.raises(InvalidInput, match="no sheet 'Run 3'"):
        check(path, sheet="Run 3")


def test_old_workbook():
    data = read_log(Path(__file__).parent / "formats" / "excel97.xls", "level", "pump")
    assert data.X.tolist() == [[20.5, 21, 21.25]] and data.U.tolist() == [[1.5, 2, 1]]


ARRAYS = {
    "columns": {"y": X, "pump": U},
    "rows": {"y": X.T, "pump": U.T, "A": np.eye(2), "Ts": 0.25, "note": "text"},
    "one input fewer": {"y": X, "pump": U[:-1, 0]},
    "with time": {"t": FRAME.time.to_numpy(), "y": X, "pump": U},
}


@pytest.mark.parametrize("form", ARRAYS)
@pytest.mark.parametrize("version", ["4", "5", "npz"])
def test_arrays(tmp_path, form, version):
    if version == "npz":
        np.savez_compressed(path := tmp_path / "log.npz", **ARRAYS[form])
    else:
        savemat(path := tmp_path / "log.mat", ARRAYS[form], format=version)
    for states in ("y", ["y1", "y2"], ["y[0]", "y[1]"], ["Y(1)", "y(2)"]):
        check(path, states)


def test_structs_records_and_frames(tmp_path):
    signals = np.array([(X, "y"), (U, "u")], dtype=[("values", object), ("label", object)])
    savemat(tmp_path / "log.mat", {"rig": {"io": {"y": X, "pump": U}}, "scope": {"signals": signals}})
    check(tmp_path / "log.mat", "y")
    check(tmp_path / "log.mat", "scope.signals(1).values", "scope.signals(2).values")
    np.save(tmp_path / "records.npy", FRAME.to_records(index=False))
    check(tmp_path / "records.npy")
    np.save(tmp_path / "plain.npy", FRAME.to_numpy())
    check(tmp_path / "plain.npy", [2, 3], 1)
    check(FRAME.assign(note="text").set_index(STAMPS.dt.tz_localize("UTC")).convert_dtypes())


def save_7_3(path, variables):
    "Write dicts, lists of dicts, tuples (cell arrays), text and arrays as MATLAB's `save -v7.3` lays them out."

    def refer(group, name, values):
        items = [store(file.require_group("#refs#"), str(next(names)), value) for value in values]
        return group.create_dataset(name, data=[[item.ref] for item in items], dtype=h5py.ref_dtype)

    def store(group, name, value):
        if isinstance(value, dict | list):
            item, kind = group.create_group(name), "struct"
            for key in value if isinstance(value, dict) else value[0]:
                store(item, key, value[key]) if isinstance(value, dict) else refer(item, key, [v[key] for v in value])
        elif isinstance(value, tuple):
            item, kind = refer(group, name, value), "cell"
        elif isinstance(value, str):
            codes = np.array([[ord(letter)] for letter in value], "u2") if value else np.zeros(2, "u8")
            item, kind = group.create_dataset(name, data=codes), "char"
            item.attrs.update({} if value else {"MATLAB_empty": 1})
        else:
            item, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    names = itertools.count()
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


def save_7(path, variables):
    def convert(value):
        if isinstance(value, list):
            records = np.empty(len(value), [(key, object) for key in value[0]])
            records[:] = [tuple(item.values()) for item in value]
            return records
        if isinstance(value, tuple):
            return np.array([*value, None], dtype=object)[:-1]
        return {key: convert(item) for key, item in value.items()} if isinstance(value, dict) else value

    savemat(path, convert(variables))


@pytest.mark.parametrize("save", [save_7, save_7_3])
def test_struct_arrays_and_cells(tmp_path, save):
    runs = [{"y": -X, "pump": U, "note": ""}, {"y": X, "pump": U, "note": "second run"}]
    save(path := tmp_path / "log.mat", {"rig": {"out": X, "cells": (X, U)}, "valve": U, "runs": runs})
    check(path, "out", "valve")
    check(path, "runs(2).y", "runs(2).pump")
    check(path, "rig.cells(1)", "cells(2)")


@pytest.mark.parametrize("save", [save_7, save_7_3])
def test_simulink_labels(tmp_path, save):
    signals = [{"values": X, "label": "tank"}, {"values": U, "label": "pump"}]
    save(path := tmp_path / "log.mat", {"scope": {"time": FRAME.time.to_numpy(), "signals": signals}})
    assert check(path, "tank").sample_time == 0.25


def controldesk(time):
    def signal(name, block, data, raster="HostService"):
        return {"Name": name, "Data": data, "Unit": "", "Raster": raster, "Path": f"Model Root/{block}"}

    axes = [{"Name": "", "Data": 3 * time + 1, "Raster": "Slow"}, {"Name": "", "Data": time, "Raster": "HostService"}]
    signals = [
        signal("level", "Tank", X[:, 0]),
        signal("Out1", "Encoder/speed", X[:, 1]),
        signal("Out1", "pump", U[:, 0]),
        signal("In1", "ambient", np.cos(time), "Slow"),
    ]
    return {"rec1_001": {"X": axes, "Y": signals, "Description": {"General": {"User": "lab"}}}}


@pytest.mark.parametrize("save", [save_7, save_7_3])
def test_dspace_controldesk(tmp_path, save):
    time = FRAME.time.to_numpy()
    save(path := tmp_path / "log.mat", controldesk(time))
    data = check(path)
    assert (data.state_names, data.input_names, data.sample_time) == (("level", "speed"), ("pump",), 0.25)
    check(path, ["Tank", "Model Root/Encoder/speed/Out1"], "rec1_001.Y(3).Data")
    with pytest.raises(InvalidInput, match="sampled at different times"):
        read_log(path, ["level", "ambient"], "pump")
    save(path, controldesk(time + (time > 5)))
    with pytest.warns(UserWarning, match="gaps"):
        assert read_log(path, STATES, "pump").T == N - 2


def test_references_in_a_circle_and_links_to_other_files(tmp_path):
    save_7_3(tmp_path / "other.mat", {"hidden": X})
    with h5py.File(path := tmp_path / "log.mat", "w") as file:
        file["y"], file["pump"] = X.T, U.T
        file["hidden"] = h5py.ExternalLink(str(tmp_path / "other.mat"), "hidden")
        loop = file.create_dataset("loop", (1,), h5py.ref_dtype)
        loop[0] = loop.ref
    check(path, "y")
    with pytest.raises(InvalidInput, match="no column 'hidden'"):
        check(path, "hidden")


def lvm(x_columns="No", mark=",", separator="\t", segments=((0, N, "00"),), header_mark=None):
    "A LabVIEW file. Each segment has its first row, its end and the seconds of its time stamp."
    lines = ["LabVIEW Measurement|", "Writer_Version|2", f"Separator|{'Tab' if separator == chr(9) else 'Comma'}"]
    lines += [f"Decimal_Separator|{mark}", f"X_Columns|{x_columns}", "Time|09:54:07,284", "***End_of_Header***|"]
    each = "|".join(["{0}", ""] * 4 if x_columns == "Multi" else ["{0}"] * 4).format
    names = ["ramp", "pump", "level", "speed"]
    for start, stop, seconds in segments:
        settings = {"Samples": stop - start, "Date": "2024/03/01", "Time": f"09:54:{seconds}", "X_Dimension": "Time"}
        settings |= {"X0": "0.0000000000000000E+0", "Delta_X": "0.250000"}
        lines += ["|", "Channels|4|||"]
        lines += [f"{key}|{each(value)}".replace(".", header_mark or mark) for key, value in settings.items()]
        lines += ["***End_of_Header***|||", "X_Value|" + ("|X_Value|" if x_columns == "Multi" else "|").join(names)]
        lines[-1] += "|Comment"
        for k in range(start, stop):
            time = "" if x_columns == "No" else f"{(k - start) / 4:.6f}"
            cells = [f"{value:.6f}" for value in (100 - 2 * k, U[k, 0], *X[k])]
            lines.append(f"{time}|{(f'|{time}|' if x_columns == 'Multi' else '|').join(cells)}".replace(".", mark))
        lines[-2] += "|valve opened"
    return "\r\n".join([*lines, ""]).replace("|", separator)


LABVIEW = {
    "no times": lvm(),
    "points": lvm(mark="."),
    "commas in the header alone": lvm(mark=".", header_mark=","),
    "commas in the times alone": re.sub(r"(?m)^(\d+)\.", r"\1,", lvm("One", mark=".")),
    "comma separated": lvm("One", ".", ","),
    "one time column": lvm("One"),
    "a time column for each": lvm("Multi"),
    "segments": lvm(segments=[(0, 10, "00"), (10, N, "02.5")]),
}


@pytest.mark.parametrize("form", LABVIEW)
def test_labview(tmp_path, form):
    assert check(write(tmp_path, LABVIEW[form], "log.lvm")).sample_time == 0.25


def test_an_unused_labview_comment_is_empty(tmp_path):
    with pytest.raises(InvalidInput, match="Comment is empty"):
        read_log(write(tmp_path, lvm().replace("valve opened", "")), "Comment", "pump")
    with pytest.raises(InvalidInput, match="holds 'valve opened'"):
        read_log(write(tmp_path, lvm()), "Comment", "pump")


@pytest.mark.parametrize("x_columns", ["No", "One"])
def test_a_pause_between_labview_segments(tmp_path, x_columns):
    path = write(tmp_path, lvm(x_columns, segments=[(0, 10, "00"), (10, N, "07.5")]), "log.lvm")
    with pytest.warns(UserWarning, match="gaps.*row 10"):
        assert np.array_equal(read_log(path, 3, 2).X[0], np.delete(X[:-1, 0], 9))


@pytest.mark.parametrize(
    ("header", "asked", "names"),
    [
        ("x-axis,1,2,3", ["2", "3"], ("CH2", "CH3")),
        ("x-axis,1,3,4", ["3", "ch4"], ("CH3", "ch4")),
        ("points/segment = 40\nx-axis,1,2,Math", [2, 3], ("CH2", "Math")),
        ("Source,CH1,CH2,CH3", [2, 3], ("CH2", "CH3")),
        ("", [2, 3], ("Volt 2", "Volt 3")),
    ],
)
def test_oscilloscopes(tmp_path, header, asked, names):
    data = check(write(tmp_path, f"{header}\nsecond,Volt,Volt,Volt\n" + savetxt(delimiter=",", fmt="%+.6E")), asked, 1)
    assert (data.state_names, data.sample_time) == (names, 0.25)


@pytest.mark.parametrize("x_columns", ["No", "One"])
@pytest.mark.parametrize(("key", "last"), [("Delta_X", "1,25"), ("X0", "0,5"), ("Time", "09:54:01")])
def test_labview_channels_with_their_own_times(tmp_path, x_columns, key, last):
    path = write(tmp_path, re.sub(rf"(?m)^({key}(\t[^\t\r]+){{3}}\t)[^\r]+", rf"\g<1>{last}", lvm(x_columns)))
    for time in (None, 0):
        with pytest.raises(InvalidInput, match="speed were sampled at different times"):
            check(path, time=time)
    assert read_log(path, "level", "pump").sample_time == 0.25
    assert read_log(path, "speed", ()).sample_time == (1.25 if key == "Delta_X" else 0.25)


def rigol(increment, channels):
    names = "".join(f"CH{k + 1}," for k in range(channels.shape[1]))
    rows = "".join(f"{k + 22},{','.join(map('{:e}'.format, row))},\r\n" for k, row in enumerate(channels))
    return f"X,{names}Start,Increment,\r\nSequence,{'Volt,' * channels.shape[1]}-3.5e-03,{increment},\r\n{rows}"


def test_rigol(tmp_path):
    fast = write(tmp_path, rigol("5e-06", np.c_[U, X]), "fast.csv")
    data = check(fast, ["CH2", "ch3"], 1)
    assert (data.sample_time, data.time_unit, data.input_names) == (5e-6, "s", ("CH1",))
    resaved = "Rig 3\n" + rigol("5e-06", np.c_[U, X]).replace(",", "; ").replace(".", ",").lower()
    assert check(write(tmp_path, resaved), ["CH2", "CH3"], "CH1").sample_time == 5e-6
    with pytest.raises(InvalidInput, match="different time steps"):
        read_log([fast, write(tmp_path, rigol("1e-05", np.c_[U, X]))], "CH2", "CH1")
    assert np.array_equal(read_log(write(tmp_path, rigol("5e-06", U)), "CH1", ()).X.T, U[:-1])


@pytest.mark.parametrize(
    "header, row",
    [
        ("X,CH1,CH2,Increment,Start,\nSequence,Volt,Volt,5e-06,-3.5e-03,", "{k},{x},{u},"),
        ("CH2,X,CH1,Start,Increment,\nVolt,Sequence,Volt,-3.5e-03,5e-06,", "{u},{k},{x},"),
        ("X,Start,Increment,CH1,CH2\nSequence,-3.5e-03,5e-06,Volt,Volt", "{k},,,{x},{u}"),
        ("CH1,CH2,Start,Increment,\nVolt,Volt,-3.5e-03,5e-06,", "{x},{u},"),
        ("CH1(V),CH2(V),t0 =-3.5e-03, tInc = 5e-06,", "{x},{u},,"),
    ],
)
def test_a_rigol_keeps_its_period_in_any_layout(tmp_path, header, row):
    lines = [*header.split("\n"), *(row.format(k=k, x=X[k, 0], u=U[k, 0]) for k in range(N))]
    cells = pd.Series(lines).str.split(",", expand=True)
    cells.to_excel(tmp_path / "a.xlsx", header=False, index=False)
    for path in (write(tmp_path, "\n".join(lines)), tmp_path / "a.xlsx"):
        data = read_log(path, "CH1", "CH2")
        assert np.array_equal(np.r_[data.X, data.U].T, np.c_[X[:, 0], U][:-1]) and data.sample_time == 5e-6


def test_columns_called_start_and_increment_make_no_rigol(tmp_path):
    check(write(tmp_path, csv(FRAME.assign(start=0, increment=1).rename(columns={"time": "X"}))))


def tektronix(source, values, interval=0.002):
    settings = [f"Record Length,{N:e},", f"Sample Interval,{interval:e},", "Trigger Point,1.25e+03,", ",,", ",,"]
    settings += [f"Source,{source},", "Vertical Units,V,", "Vertical Scale,2.0e-01,", "Firmware Version,FV:v22.16,"]
    settings += [",,"] * (N - len(settings))
    return [f"{settings[k]},{(k - 5) * interval:17.12f},{values[k]:10.5f}," for k in range(N)]


def test_tektronix(tmp_path):
    data = read_log(write(tmp_path, "\n".join(tektronix("CH2", X[:, 0]))), "CH2", ())
    assert np.array_equal(data.X[0], X[:-1, 0]) and (data.sample_time, data.time_unit) == (0.002, "s")
    blocks = [tektronix("CH1", U[:, 0]), tektronix("CH2", X[:, 0]), tektronix("CH4", X[:, 1])]
    check(write(tmp_path, "\n".join(map(",".join, zip(*blocks, strict=True)))), ["CH2", "CH4"], "CH1")
    blocks[2] = tektronix("CH4", X[:, 1], 0.004)
    with pytest.raises(InvalidInput, match="different times"):
        check(write(tmp_path, "\n".join(map(",".join, zip(*blocks, strict=True)))), ["CH2", "CH4"], "CH1")


@pytest.mark.parametrize("names", [("x", "x'"), ("x'", "x''"), ("x", 'x"'), ("x", "x′")])
def test_a_prime_is_part_of_a_name(tmp_path, names):
    assert check(write(tmp_path, f"t,pump,{','.join(names)}\n{BODY}"), names).state_names == names
    with pytest.raises(InvalidInput, match="has no column"):
        read_log(write(tmp_path, f"t,pump,{names[0]},z\n{BODY}"), names[1], "pump")


@pytest.mark.parametrize("save", [save_7, save_7_3])
def test_simulink_blocks_variables_and_arrays(tmp_path, save):
    time = FRAME.time.to_numpy()

    def to_workspace(values, block):
        return {"time": time, "signals": {"values": values, "dimensions": 1, "label": ""}, "blockName": f"rig/{block}"}

    save(path := tmp_path / "log.mat", {"tank": to_workspace(X, "Sensors"), "pump": to_workspace(U, "To\nWorkspace1")})
    assert check(path, "tank").input_names == ("pump",)
    assert check(path, "Sensors", "To Workspace1").time_unit == "s"
    check(path, "rig/Sensors", "rig/To Workspace1")
    outports = [{"values": values, "label": "", "blockName": f"rig/{name}"} for name, values in (("y", X), ("pump", U))]
    save(path, {"yout": {"time": time, "signals": outports}})
    check(path, "y")
    save(path, {"tank": np.c_[time, X], "pump": np.c_[time, U]})
    assert check(path, "tank").sample_time == 0.25 and check(path, ["tank2", "tank3"], "pump2").m == 1
    save(path, {"tank": np.c_[time, X], "pump": np.c_[2 * time, U]})
    with pytest.raises(InvalidInput, match="different times"):
        check(path, "tank")
    position = np.arange(N) ** 2 / 100
    save(path, {"x": np.c_[position, X[:, 0]], "y": position, "pump": U})
    assert read_log(path, "x", "pump").n == 2


def test_dspace_paths_in_quotes(tmp_path):
    paths = {'"Tank"/"level"/"Out1"': X[:, 0], '"Motor"/"speed"/"Out1"': X[:, 1], '"Motor"/"pump"/"Out1"': U[:, 0]}
    signals = [{"Name": f'"Model Root"/{path}', "Data": data, "XIndex": 1} for path, data in paths.items()]
    save_7(path := tmp_path / "log.mat", {"rec": {"X": {"Data": FRAME.time.to_numpy()}, "Y": signals}})
    assert check(path, [1, 2], 3).state_names == ("level", "speed")
    check(path, ["Tank/level/Out1", "Motor/speed"], 'Model Root"/"Motor"/"pump"/"Out1')
    with pytest.raises(InvalidInput, match="fits several columns"):
        check(path, "Out1")


def test_json_runs_and_matrices(tmp_path):
    rows = FRAME.to_numpy()
    runs = {"fast-forward": rows.tolist(), "slow-forward": (rows[:10] + [50, 0, 0, 0]).tolist(), "fast-backward": []}
    path = write(tmp_path, json.dumps({**runs, "sysid": True, "test": "Simple"}))
    data = read_log(path, ["position", "speed"], "volts")
    assert np.array_equal(data.X.T, np.r_[X[:-1], X[:9]]) and (data.sample_time, data.time_unit) == (0.25, "s")
    check(path, ["position", "velocity"], "voltage", sheet="fast-forward")
    assert read_log(write(tmp_path, json.dumps({"A": np.eye(4).tolist(), "runs": runs})), [2, 3], 1).T == N + 8
    check(write(tmp_path, json.dumps({"x": X.tolist(), "pump": U.tolist()})), "x")
    check(
        write(tmp_path, json.dumps([{"x": x.tolist(), "pump": u[0]} for x, u in zip(X, U, strict=True)])), ["x1", "x2"]
    )
    for orient in ("records", "columns", "split"):
        with pytest.warns(UserWarning, match="missing values"):
            text = FRAME.assign(level=FRAME.level.mask(FRAME.index == 7)).to_json(orient=orient)
            assert read_log(write(tmp_path, text), STATES, "pump").T == N - 3


def test_a_nested_file_is_listed_in_a_few_lines(tmp_path):
    settings = {f"{a}{b}": {"gains": np.ones(3), "limits": np.ones(2)} for a in "abcdefgh" for b in "ijklmnop"}
    save_7(path := tmp_path / "log.mat", {"runs": [{"y": X, "u": U}] * 200, "settings": settings})
    lines = list_columns(next(open_tables(path, [])))
    assert len(lines) <= 31 and "199 more like it" in lines[1][1]
    states, inputs, _ = guess_columns(next(open_tables(path, [])))
    assert sorted(name for name, *_ in states + inputs) == ["runs(1).u", "runs(1).y1", "runs(1).y2"]


@pytest.mark.parametrize(
    ("name", "states", "inputs"),
    [
        ("dcmotor_prbs.csv", ["y"], ["u"]),
        ("tclab_sine.csv", ["T1", "T2"], ["Q1"]),
        ("heater_steps.xlsx", ["2"], ["1"]),
        ("bldc.mat", ["Sum3", "Switch"], ["Switch2"]),
        ("qube_pendulum_1.csv", ["theta", "alpha"], ["plant_input"]),
        ("gas_furnace.csv", ["CO2"], ["InputGasRate"]),
    ],
)
def test_columns_of_measured_logs_are_guessed(shared, name, states, inputs):
    guess = guess_columns(next(open_tables(shared / "logs" / name, [])))
    assert [[name for name, *_ in side] for side in guess[:2]] == [states, inputs]


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "log.npz", y=X, pump=U, extra=np.array([Trap(tmp_path / "ran")] * N))
    check(tmp_path / "log.npz", "y")
    with pytest.raises(InvalidInput, match="pickled"):
        read_log(tmp_path / "log.npz", "extra", "pump")
    assert not (tmp_path / "ran").exists()


REFUSED = {
    "empty": ("", "no table of numbers"),
    "header only": (HEADER, "no table of numbers"),
    "no such column": (CSV.replace("level", "height"), "no column 'level'.*2: height"),
    "name used twice": (CSV.replace("time", "level"), r"fits several columns.*0: level, 2: level"),
    "a name is lacking": (CSV.replace("time,pump", "time"), "does not split into 4 names"),
    "unquoted decimal commas": (CSV.replace(".", ","), "does not split into 8 names"),
    "mixed units": (csv(FRAME.assign(pump=[f"{k} {'m' * (k % 2)}V" for k in range(1, N + 1)])), "in one unit"),
    "text": (csv(FRAME.assign(pump="open")), "not a column of numbers.*'open'"),
    "empty column": (csv(FRAME.assign(pump=np.nan)), "pump is empty"),
    "shuffled behind its row numbers": (
        csv(FRAME.sample(frac=1, random_state=0, ignore_index=True), index=True),
        "Sort",
    ),
    "shuffled": (csv(FRAME.sample(frac=1, random_state=0)), "Sort the rows"),
    "Octave text": ("# Created by Octave\n# name: pump\n 1 2\n# name: level\n 3 4\n", "save -v7"),
    "cut JSON": (FRAME.to_json()[:-50], "damaged"),
    "cut workbook": (b"PK\x03\x04 and no more", "damaged"),
    "cut MATLAB file": (b"MATLAB 5.0".ljust(124) + b"\0\x01IM\x0e\0\0\0\xff\0\0\0", "damaged"),
    "noise": (RNG.bytes(3000), "log.csv"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_refusals_name_the_cause(tmp_path, form):
    content, message = REFUSED[form]
    with pytest.raises(InvalidInput, match=message):
        read_log(write(tmp_path, content), STATES, "pump")


def test_an_unclear_comma_needs_the_option(tmp_path):
    path = write(tmp_path, "u\ty\n1\t1,234\n2\t2,500\n3\t1,100\n")
    with pytest.raises(InvalidInput, match="'1,234'.*--decimal"):
        read_log(path, "y", "u")
    assert read_log(path, "y", "u", decimal=",").X.tolist() == [[1.234, 2.5]]
    assert read_log(path, "y", "u", decimal=".").X.tolist() == [[1234, 2500]]


def test_arrays_of_different_runs_are_refused(tmp_path):
    np.savez(tmp_path / "log.npz", y=X, pump=U[:30])
    with pytest.raises(InvalidInput, match="y1 has 40.*pump has 30"):
        read_log(tmp_path / "log.npz", "y", "pump")


def test_a_first_sample_that_looks_like_a_header(tmp_path):
    assert read_log(write(tmp_path, "t,u,y\n0,1,2\n1,0.5,2.5\n2,1,3\n"), "y", "u").X.tolist() == [[2, 2.5]]


@pytest.mark.parametrize(
    ("limit", "content"),
    [("layout.MAX_ROWS", CSV), ("formats._MAX_BYTES", CSV), ("formats._MAX_BYTES", gzip.compress(b"1,2\n" * 99))],
    ids=["rows", "bytes", "unpacked"],
)
def test_size_limits(tmp_path, monkeypatch, limit, content):
    monkeypatch.setattr(f"ddrci._readers.{limit}", N - 1)
    with pytest.raises(InvalidInput, match="which is the limit"):
        read_log(write(tmp_path, content), 0, 1)
