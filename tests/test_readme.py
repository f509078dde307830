"""The README's commands run as typed, on the log that ships and on a measured one."""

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
    log = request.getfixturevalue("shared") / "logs/dcmotor_prbs.csv" if measured else ROOT / "nbs/motor.csv"
    (tmp_path / "nbs").mkdir()
    shutil.copy(log, tmp_path / "nbs/motor.csv")
    monkeypatch.chdir(tmp_path)
    assert {command.split()[1] for command in COMMANDS} == {"solve", "verify", "export", "inspect"}
    for command in COMMANDS:
        assert main(shlex.split(command)[1:]) == 0, command
    low, high = Result.load("motor.json").set.bounds[:, 0]
    assert high - low > 0.9 * (380 - 220)
