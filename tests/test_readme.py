"""The README's commands run as typed, on the simulated log and on a measured one."""

import shlex
import shutil
from pathlib import Path

import pytest

from ddrci import Result
from ddrci.cli import main

ROOT = Path(__file__).parents[1]
COMMANDS = [line for line in (ROOT / "README.md").read_text("utf-8").splitlines() if line.startswith("ddrci ")]


@pytest.mark.parametrize("measured", [False, True])
def test_the_log_commands_run(measured, request, tmp_path, monkeypatch):
    log = request.getfixturevalue("shared") / "logs/dcmotor_prbs.csv" if measured else None
    monkeypatch.chdir(tmp_path)
    assert {command.split()[1] for command in COMMANDS} == {"demo", "solve", "verify", "export", "excite", "inspect"}
    for command in COMMANDS:
        assert main(shlex.split(command)[1:]) == 0, command
        if log and "--save-log" in command:
            shutil.copyfile(log, "motor.csv")
    low, high = Result.load("motor.json").set.bounds[:, 0]
    assert high - low > 0.9 * (380 - 220)


def test_a_stated_bound_is_told_of_a_missing_state(shared, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "--save-log", "motor.csv"]) == 0
    (stated,) = [command for command in COMMANDS if "--disturbance y=" in command]
    for log, warned in [("motor.csv", False), (shared / "logs/dcmotor_prbs.csv", True)]:
        assert main(["solve", str(log), *shlex.split(stated)[3:]]) == 0
        assert ("A state seems to be missing" in capsys.readouterr().out) == warned
