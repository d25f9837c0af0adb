"""The table of a solver's calls. It knows nothing of laws or events."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from otak._types import Array
from otak.evaluation.crash_region import outliers
from otak.evaluation.ledger import Call, Order
from otak.problem.problem import Problem


@dataclass(frozen=True)
class Calls:
    """The physical `inputs` and the raw `responses` of the usable calls, a row each."""

    inputs: Array
    responses: Array
    running: Array
    """The inputs of the calls that have not ended."""
    failed: Array
    """The inputs of those that gave no usable responses."""

    @classmethod
    def of(cls, problem: Problem, ended: Iterable[Call], running: Iterable[Order] = ()) -> "Calls":
        """A call whose responses lie far beyond all the others has failed, as with 1e30.

        With several models, a row needs a call of each at one point.
        """
        shape, models = (-1, len(problem.solver_inputs)), range(len(problem.models))
        answers: dict[bytes, dict[int, Array]] = {}
        failed = []
        for call in ended:
            if call.y is not None:
                answers.setdefault(call.x.tobytes(), {})[call.model] = call.y
            elif call.failed:
                failed.append(call.x)
        rows = {key: own for key, own in answers.items() if len(own) == len(models)}
        inputs = np.reshape([np.frombuffer(key) for key in rows], shape)
        width = sum(len(problem.solver_outputs(model)) for model in models)
        joined = [np.hstack([own[model] for model in models]) for own in rows.values()]
        responses = np.reshape(joined, (-1, width))
        sizes = np.median(np.abs(responses), axis=0) if rows else 0.0
        is_wild = outliers(np.max(np.abs(responses) / np.where(sizes > 0, sizes, np.inf), axis=1))
        return cls(
            inputs[~is_wild],
            responses[~is_wild],
            np.reshape(list({order.x.tobytes(): order.x for order in running}.values()), shape),
            np.vstack([np.reshape(failed, shape), inputs[is_wild]]),
        )

    def __len__(self) -> int:
        return len(self.inputs)

    def only(self, rows: Array) -> "Calls":
        return Calls(self.inputs[rows], self.responses[rows], self.running, self.failed)
