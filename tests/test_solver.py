import runpy
import shutil
from pathlib import Path

import matplotlib
import pytest
from helpers import assert_holds


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed: no ccx on the PATH")
def test_calculix_bracket_has_its_closed_form():
    matplotlib.use("Agg")
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples/plot_11_calculix.py"))
    assert_holds(example["result"], example["reference"])
