"""A composed model as a function: how it is wired, and what it refuses."""

import copy
import pickle

import numpy as np
import openturns as ot
import pytest
from helpers import make_event

import otak

NAMES = ["t0", "loss", "F", "fy"]
POINT = [12.0, 2.0, -1000.0, 235.0]


def symbolic(inputs, **formulas):
    function = ot.SymbolicFunction(inputs, list(formulas.values()))
    function.setOutputDescription(list(formulas))
    return function


def plate():
    return symbolic(["F", "t"], stress="6 * F / t^2", sag="F / t^3")


def bars():
    solver = ot.PythonFunction(1, 12, lambda x: x[0] * np.arange(12.0))
    # In no order, and with indices that do not sort as text.
    solver.setDescription(["F", *(f"stress_{i}" for i in reversed(range(12)))])
    return solver


def thickness(t0, loss):
    return {"t": t0 - loss}


@pytest.mark.parametrize(
    "before",
    [thickness, lambda t0, loss: t0 - loss, symbolic(["loss", "t0"], t="t0 - loss")],
)
@pytest.mark.parametrize(
    "after",
    [
        lambda fy, stress, t, factor=2.0: {"g": fy - abs(stress) - factor * t},
        symbolic(["t", "stress", "fy"], g="fy - abs(stress) - 2 * t"),
    ],
)
def test_formulas_are_wired_by_name(before, after):
    model = otak.ComposedModel(plate(), NAMES, before, after)
    assert list(model.getDescription()) == [*NAMES, "g"]
    for twin in (model, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert twin(POINT)[0] == pytest.approx(235 - 60 - 20)
    assert np.ravel(model([POINT, [3.0, 1.0, 2.0, 0.0]])) == pytest.approx([155, -7])


def test_without_after_the_model_gives_the_responses():
    model = otak.ComposedModel(plate(), NAMES, thickness)
    assert list(model.getOutputDescription()) == ["stress", "sag"]
    assert list(model(POINT)) == pytest.approx([-60, -1])


def test_numbered_outputs_come_as_one_matrix_in_the_order_of_their_numbers():
    model = otak.ComposedModel(
        bars(),
        ["F", "fy"],
        after=lambda stress, fy: {"g": fy[:, None] - stress, "first": stress[:, 0]},
    )
    assert list(model.getOutputDescription()) == [*(f"g_{i}" for i in range(12)), "first"]
    assert list(model([2.0, 30.0])) == pytest.approx([*(30 - 2 * np.arange(12.0)[::-1]), 22])


def test_a_field_is_a_matrix_too():
    grid = ot.RegularGrid(0.0, 1.0, 4)
    field = ot.PythonPointToFieldFunction(1, grid, 1, lambda x: [[x[0] * i] for i in range(4)])
    field.setInputDescription(["F"])
    field.setOutputDescription(["u"])
    model = otak.ComposedModel(field, ["F", "limit"], after=lambda u, limit: limit - u.max(axis=1))
    assert model([2.0, 10.0])[0] == 4.0


def test_a_formula_may_change_its_arguments_and_look_values_up():
    def after(stress, fy):
        if np.any(fy < 100):
            raise ValueError("outside the table")
        stress *= -1
        return fy - stress

    assert otak.ComposedModel(plate(), NAMES, thickness, after)(POINT)[0] == pytest.approx(175)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"solver": abs}, TypeError, "ot.PythonFunction"),
        ({"inputs": "t0"}, TypeError, "list of names"),
        ({"inputs": [*NAMES, "F"]}, ValueError, "'F' twice"),
        ({"before": None}, ValueError, "solver's input 't'"),
        ({"before": lambda t0, Loss: t0}, ValueError, "Did you mean 'loss'"),
        ({"before": lambda stress: stress}, ValueError, "before reads 'stress'"),
        ({"inputs": [*NAMES, "t"], "before": lambda t0: {"T": t0}}, ValueError, "nothing reads"),
        ({"inputs": [*NAMES, "sag"], "after": lambda sag: sag}, ValueError, "ambiguous"),
        ({"inputs": [*NAMES, "t"], "after": lambda t: t}, ValueError, "ambiguous"),
        ({"after": ot.SymbolicFunction(["stres"], ["stres"])}, ValueError, "mean 'stress'"),
        ({"after": 3.0}, TypeError, "after must be"),
        ({"after": lambda *x: x[0]}, TypeError, "by its parameters"),
        ({"after": lambda fy, stress: fy - np.max(stress)}, ValueError, "mixes the points"),
        ({"after": lambda fy, stress: max(fy, stress)}, ValueError, "np.maximum"),
        ({"after": lambda fy: None}, ValueError, "returns None"),
        (
            {"solver": bars(), "before": None, "after": lambda fy, stress: fy - stress},
            ValueError,
            "None",
        ),
    ],
)
def test_bad_wiring_is_refused_before_any_call(changes, error, words):
    given = {"solver": plate(), "inputs": NAMES, "before": thickness} | changes
    with pytest.raises(error, match=words):
        otak.ComposedModel(**given)
    assert not isinstance(given["solver"], ot.Function) or given["solver"].getCallsNumber() == 0


def test_laws_in_another_order_than_the_inputs_are_refused():
    law = ot.Normal(4)
    law.setDescription(["loss", "t0", "F", "fy"])
    model = otak.ComposedModel(plate(), NAMES, thickness, lambda sag: sag)
    with pytest.raises(ValueError, match="order of their laws"):
        otak.AdaptiveReliability(make_event(model, law))
