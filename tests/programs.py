"""What the tests of ExternalModel share. Their solvers are small Python scripts."""

import sys
from pathlib import Path

import pytest

import otak

PYTHON = [sys.executable, "-I", "-S"]
PRINTED = {"g": (None, r"g =(.*)")}
BENT = "import math\nprint('g =', 2 - {{ a }} + 0.3 * math.sin(2 * {{ b }}))\n"
posix = pytest.mark.skipif(sys.platform == "win32", reason="It needs signals or a shell")


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def model_of(script, inputs="ab", **options):
    Path("job.py").write_text(script)
    usual = {"inputs": list(inputs), "templates": ["job.py"], "outputs": PRINTED, "folder": "calls"}
    return otak.ExternalModel(options.pop("command", [*PYTHON, "job.py"]), **usual | options)


def kept():
    return list(Path("calls").absolute().iterdir())
