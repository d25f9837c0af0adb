"""A new check, surrogate or question is one class and one line."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_holds, make_event, solve
from scipy.stats import norm

import otak
from otak.algorithms.adaptive import AdaptiveAlgorithm
from otak.checks import suite
from otak.checks.check import Check
from otak.inference.learners import SystemLearner
from otak.inference.request import Request
from otak.inference.view import View
from otak.questions.quantile import at_level
from otak.questions.question import Question, converge
from otak.surrogates import selection
from otak.surrogates.posterior import Posterior


class FarCorner(Check):
    def propose(self, claim, count):
        u = np.full((1, claim.view.dimension), -3.3)
        return Request(u[claim.view.is_new(u)], 0)


@pytest.mark.parametrize("method", [otak.AdaptiveReliability, otak.AKMCS])
def test_a_check_serves_every_method(method, monkeypatch):
    monkeypatch.setattr(suite, "audits", lambda: [FarCorner()])
    x = np.array(solve(method, make_event("2 - u1")).getInputSample())
    assert np.isclose(x, -3.3).all(axis=1).sum() == 1


class Cone(Posterior):
    """``a + b |u|``, which no other kind can learn from so few calls."""

    def __init__(self, u, g):
        self.values, self.line = g, np.polyfit(np.linalg.norm(u, axis=1), g, 1)

    def predict(self, u):
        return np.polyval(self.line, np.linalg.norm(u, axis=1)), np.full(len(u), 1e-6)

    def leave_one_out(self):
        return self.values, np.full(len(self.values), 1e-6)


class ConeFit:
    cost = -1e3

    def suits(self, u, g, beta):
        return np.allclose(Cone(u, g).mean(u), g)

    def __call__(self, u, g, thorough, beta):
        return Cone(u, g)


def test_a_surrogate_competes_and_is_stored(monkeypatch):
    monkeypatch.setitem(selection.RIVALS, "cone", lambda *arguments: ConeFit())
    result = solve(otak.AdaptiveReliability, make_event("3 - sqrt(u1^2 + u2^2)"))
    assert_holds(result, np.exp(-4.5))
    assert pickle.loads(pickle.dumps(result)).getMetaModel()([7.0, 0.0])[0] == pytest.approx(
        -4, abs=1e-9
    )


class NearMiss(Question):
    """The probability that the output comes within 1 of its threshold."""

    def answer(self, fitted, thorough=False):
        self.view = replace(self.view, problem=at_level(self.view.problem, 1.0))
        return self.weigh(fitted, thorough)


class AdaptiveNearMiss(AdaptiveAlgorithm):
    def _answer(self, study):
        return converge(NearMiss(view := View.of(study), SystemLearner(study), suite.Checks(view)))


def test_a_question_is_answered_by_the_common_loop():
    assert_holds(solve(AdaptiveNearMiss, make_event("4 - u1")), norm.sf(3))
