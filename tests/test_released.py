"""What a release offered and stored still works. Its commit wrote its folder of `data`."""

import inspect
import io
import json
import lzma
import pickle
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import openturns as ot
import pytest
from helpers import TRUTH, assert_holds, configure, make_event, solve
from scipy.stats import norm

import otak

DATA = Path(__file__).parent / "data" / "0a5311b"
FIGURES, RECORDED = (json.loads((DATA / f"{n}.json").read_text()) for n in ("figures", "recorded"))
RESULTS, ALGORITHMS = (
    pickle.loads(lzma.decompress((DATA / f"more-{name}.pickle.xz").read_bytes()))
    for name in ("results", "algorithms")
)
RESULTS |= {name: (DATA / f"{name}.result.pickle").read_bytes() for name in FIGURES}
MARGIN_TRUTH = 1.68255e-3  # of R < S in the stored event, by quadrature

SECOND = DATA.parent / "b1013d7"
SECOND_FIGURES, SECOND_RECORDED = (
    json.loads((SECOND / f"{name}.json").read_text()) for name in ("figures", "recorded")
)

THIRD = DATA.parent / "d2442b0"
THIRD_FIGURES = json.loads((THIRD / "figures.json").read_text())

written_by_1_28 = pytest.mark.skipif(ot.__version__ < "1.28", reason="OpenTURNS 1.28 wrote them")


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        found = super().find_class(module, name)
        is_result = module.startswith("otak.results") and name.endswith("Result")
        assert not module.startswith("otak") or name in otak.__all__ or is_result
        return found


def opened(data, again):
    """As stored; or stored `again` by today's code, which must name no inner class."""
    value = pickle.loads(data)
    return PublicOnly(io.BytesIO(pickle.dumps(value))).load() if again else value


@pytest.mark.parametrize("release", [DATA, SECOND, THIRD], ids=lambda path: path.name)
def test_every_signature(release):
    for line in (release / "api.txt").read_text().splitlines():
        name, arguments = re.fullmatch(r"([\w.]+)\((.*)\)", line).groups()
        parameters = inspect.signature(pkgutil.resolve_name(name)).parameters.values()
        now = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
        added = [p for p in now if p.name not in re.findall(r"\w+", arguments)]
        assert ", ".join(map(str, now[: len(now) - len(added)])) == arguments, line
        assert all(p.default is not p.empty for p in added), line


@written_by_1_28
@pytest.mark.parametrize("again", [False, True])
@pytest.mark.parametrize("name", RESULTS)
def test_results_open_whole(name, again):
    result, recorded = opened(RESULTS[name], again), RECORDED["results"][name]
    assert str(result) == recorded["text"] and len(result.getHistory()) == recorded["steps"]
    assert np.array(result.getMetaModel()(recorded["x"])) == pytest.approx(
        np.array(recorded["y"]), rel=1e-4, abs=1e-4
    )
    if name in FIGURES:
        getters = ("ProbabilityEstimate", "VarianceEstimate", "CallsNumber", "HasConverged")
        assert [getattr(result, f"get{g}")() for g in getters] == list(FIGURES[name].values())
    assert result.drawLimitState().getDrawables() and result.drawValidation().getDrawables()


@written_by_1_28
@pytest.mark.parametrize("again", [False, True])
def test_what_the_results_of_some_methods_add(again):
    assert opened(RESULTS["bounded"], again).getAdmissibleVolume() == pytest.approx(0.0176)
    assert opened(RESULTS["VbAGP"], again).getJointVariance() > 0
    assert len(opened(RESULTS["AKMIS"], again).getCentres()) > 1
    assert set(opened(RESULTS["ASVR"], again).getPhases()) == {1, 2, 3}


@written_by_1_28
@pytest.mark.parametrize("again", [False, True])
@pytest.mark.parametrize("name", ALGORITHMS)
def test_algorithms_keep_their_settings_and_calls(name, again):
    algorithm, settings = opened(ALGORITHMS[name], again), RECORDED["algorithms"][name]
    assert {getter: str(getattr(algorithm, getter)()) for getter in settings} == settings
    before = algorithm.getResult().getInputSample()
    if name in ("AKMCS", "AKIS", "AKMIS"):
        configure(algorithm, MaximumCallsNumber=200).run()
        assert_holds(algorithm.getResult(), TRUTH)
    assert len(before) >= 6 and algorithm.getResult().getInputSample()[: len(before)] == before


@written_by_1_28
@pytest.mark.parametrize("again", [False, True])
def test_an_unfinished_algorithm_goes_on(again):
    algorithm = opened((DATA / "unfinished.algorithm.pickle").read_bytes(), again)
    before = algorithm.getResult().getInputSample()
    assert len(before) == algorithm.getMaximumCallsNumber() == 7
    configure(algorithm, MaximumCallsNumber=100).run()
    assert_holds(algorithm.getResult(), MARGIN_TRUTH)
    assert algorithm.getResult().getInputSample()[:7] == before


@pytest.mark.parametrize("name", ["AdaptiveReliability", "AKSYS"])
def test_journals_resume(name, tmp_path):
    law = ot.JointDistribution([ot.LogNormal(1.0, 0.1), ot.Gumbel(0.25, 1.0)])
    law.setDescription(["R", "S"])
    inputs, events = ot.RandomVector(law), []
    for output, formula in (("margin", "R - S"), ("size", "R^2 - 4.4")):
        model = ot.SymbolicFunction(["R", "S"], [formula])
        model.setOutputDescription([output])
        events.append(ot.ThresholdEvent(ot.CompositeRandomVector(model, inputs), ot.Less(), 0.0))
    path = Path(shutil.copy(DATA / f"{name}.jsonl", tmp_path))
    algorithm = getattr(otak, name)(ot.UnionEvent(events) if name == "AKSYS" else events[0])
    configure(algorithm, Journal=path)
    stored = otak.readJournal(path)[0]
    algorithm.run()
    result = algorithm.getResult()
    # Retracing takes the calls that it recognises first, which last digits may decide.
    assert result.getInputSample()[: len(stored)].sort() == stored.sort()
    assert result.getCallsNumber() >= FIGURES[name]["calls"]
    assert_holds(result, 6.3758e-3 if name == "AKSYS" else MARGIN_TRUTH)
    assert path.read_bytes().startswith((DATA / f"{name}.jsonl").read_bytes())


def second(name, again=False):
    return opened(lzma.decompress((SECOND / f"{name}.pickle.xz").read_bytes()), again)


@written_by_1_28
@pytest.mark.parametrize("again", [False, True])
@pytest.mark.parametrize("name", SECOND_RECORDED)
def test_results_of_the_second_release_open_whole(name, again):
    result, recorded = second(f"{name}.result", again), SECOND_RECORDED[name]
    assert str(result) == SECOND_FIGURES.get(name, recorded)["text"]
    assert len(result.getHistory()) == recorded["steps"]
    assert np.array(result.getMetaModel()(recorded["x"])) == pytest.approx(
        np.array(recorded["y"]), rel=1e-4, abs=1e-4
    )
    if row := recorded.get("threshold"):  # its bounds rest on the stored calibration
        # The figures come from importance samples, whose error is a few per cent.
        assert list(result.computeProbabilityAtThresholds(row[0])[0]) == pytest.approx(row, rel=0.1)


def assert_answers(result, truth=None):
    """The truths of the second release's stored problems come from quadratures."""
    assert result.getHasConverged(), result.getStatusMessage()
    if hasattr(result, "getQuantile"):
        assert result.getQuantileConfidenceInterval(0.9999).contains([truth])
    elif hasattr(result, "computeProbabilityAt"):
        _, low, high = result.computeProbabilityAt(1.0, 0.9999)[0]
        assert low <= MARGIN_TRUTH <= high
    else:
        assert_holds(result, truth)


@written_by_1_28
@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("unfinished", 1.8495e-3),
        ("unfinished-quantile", np.exp(0.5 * norm.isf(1e-4))),
        pytest.param("unfinished-curve", None, marks=pytest.mark.slow),
    ],
)
def test_algorithms_of_the_second_release_go_on(name, truth):
    algorithm = second(f"{name}.algorithm", again=True)
    before = algorithm.getResult().getInputSample()
    assert len(before) == algorithm.getMaximumCallsNumber() and "NO" in str(algorithm.getResult())
    configure(algorithm, MaximumCallsNumber=300).run()
    assert_answers(algorithm.getResult(), truth)
    assert algorithm.getResult().getInputSample()[: len(before)] == before


@written_by_1_28
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("AdaptiveReliability", 1.8495e-3),
        ("AKMIS", 1.8495e-3),
        ("AKSYS", 6.5381e-3),
        ("pieces", 3.1991e-3),
        ("worst-case", 2.6005e-3),
        ("AdaptiveQuantile", 1.30581),
        ("AdaptiveFragility", None),
    ],
)
def test_journals_of_the_second_release_resume(name, truth, tmp_path):
    old, path = second(f"{name}.result"), Path(shutil.copy(SECOND / f"{name}.jsonl", tmp_path))
    event = old._record.problem.event
    if name == "AdaptiveQuantile":
        output = ot.CompositeRandomVector(event.getFunction(), event.getAntecedent())
        algorithm = otak.AdaptiveQuantile(output, 1e-4, True)
    elif name == "AdaptiveFragility":
        algorithm = otak.AdaptiveFragility(event, "k", ot.Interval(0.9, 1.5))
    else:
        algorithm = getattr(otak, old._record.method)(event)
    configure(algorithm, ModelVersion="mesh-3", Journal=path).run()
    result = algorithm.getResult()
    assert_answers(result, truth)
    assert set(map(tuple, old.getInputSample())) <= set(map(tuple, result.getInputSample()))
    assert path.read_bytes().startswith((SECOND / f"{name}.jsonl").read_bytes())


def third(name, again=False):
    return opened(lzma.decompress((THIRD / f"{name}.pickle.xz").read_bytes()), again)


@written_by_1_28
@pytest.mark.parametrize("name", THIRD_FIGURES)
def test_results_and_journals_of_the_third_release_open(name):
    result = third(f"{name}.result", again=name != "external")
    assert {"text": str(result), "calls": result.getCallsNumber()} == THIRD_FIGURES[name]
    recorded = otak.readJournal(THIRD / f"{name}.jsonl")[0]
    assert set(map(tuple, result.getInputSample())) <= set(map(tuple, recorded))


@written_by_1_28
def test_an_algorithm_of_the_third_release_goes_on():
    algorithm = third("unfinished.algorithm", again=True)
    before = algorithm.getResult().getInputSample()
    configure(algorithm, MaximumCallsNumber=300).run()
    assert_answers(algorithm.getResult(), 1.8495e-3)
    assert algorithm.getResult().getInputSample()[: len(before)] == before


def test_a_result_opens_even_if_its_law_is_now_refused():
    result = solve(otak.AKMCS, make_event("2 - u1"))
    kind, (state,), _ = result.__reduce__()
    state["record"]["problem"]["space"]["distribution"] = ot.Multinomial(5000, [0.3] * 2)
    twin = pickle.loads(pickle.dumps(kind(state)))
    assert str(twin) == str(result) and twin.getInputSample() == result.getInputSample()
    with pytest.raises(ValueError, match="too many points"):
        twin.getPopulation()


def test_a_state_from_the_future_is_refused():
    state = otak.AKMCS(otak.usecases.sine().event).__getstate__() | {"version": 99}
    with pytest.raises(ValueError, match="Upgrade otak"):
        otak.AKMCS.__new__(otak.AKMCS).__setstate__(state)


STORING = """
import pickle
import openturns as ot
import otak

model = ot.PythonFunction(2, 1, lambda x: [2 - x[0]])
output = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(2)))
algorithm = otak.AKMCS(ot.ThresholdEvent(output, ot.Less(), 0.0))
algorithm.tell([[0.0, 0.0]], [2.0])
for stored in (algorithm, algorithm.getResult()):
    print(pickle.loads(pickle.dumps(stored)).getEvent().getFunction()([0.5, 0.0])[0])
"""


def test_a_model_that_a_script_defines_is_stored_with_its_code():
    ended = subprocess.run([sys.executable, "-c", STORING], capture_output=True, text=True)
    assert ended.stdout.split() == ["1.5", "1.5"], ended.stderr
