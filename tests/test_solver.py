"""The gallery's examples that run real solvers."""

import runpy
import shutil
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from helpers import assert_holds

import otak

pytestmark = pytest.mark.slow
EXAMPLES = Path(__file__).parents[1] / "examples"


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not on the PATH")


@pytest.fixture(autouse=True)
def as_in_the_gallery(monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(EXAMPLES)


@needs("ccx")
def test_calculix_bracket_yields_on_its_edges_and_is_verified():
    example = runpy.run_path("plot_11_calculix.py")
    assert example["result"].getHasConverged() and example["verified"].getHasConverged()
    rows = np.reshape(example["result"].getOutputShares(), (8, 30)).sum(axis=1)
    assert rows[[0, -1]] == pytest.approx(0.5, abs=0.1)  # the bracket is symmetric


@needs("ngspice")
def test_ngspice_filter_agrees_with_the_formula():
    """The reference is importance sampling on the ideal filter's quality factor, to 0.3 %."""
    assert_holds(runpy.run_path("plot_15_ngspice.py")["result"], 1.24e-5)


@needs("ngspice")
def test_a_measurement_that_fails_in_ngspice_is_a_failed_call(tmp_path):
    text = Path("decks/filter.cir").read_text().replace("max relative", "when relative=99")
    (deck := tmp_path / "filter.cir").write_text(text)
    model = otak.ExternalModel(
        ["ngspice", "-b", "filter.cir"],
        inputs=["R1", "R2", "Rf", "Rg", "C1", "C2"],
        templates=[deck],
        outputs={"peak": (None, r"^peak\s*=\s*(\S+)")},
        keep="none",
    )
    with pytest.raises(RuntimeError, match=r"(?s)exit code 0.*failed"):
        model([1e4] * 4 + [1e-8] * 2)
