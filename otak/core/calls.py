"""The table of a solver's calls. It knows nothing of laws or events."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from otak._types import Array
from otak.evaluation.crash_region import outliers
from otak.evaluation.ledger import Ledger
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
    def of(cls, ledger: Ledger, problem: Problem, left_out: Collection[bytes]) -> "Calls":
        """A call whose responses lie far beyond all the others has failed, as with 1e30."""
        shape = -1, len(problem.solver_inputs)
        ended = [c for c in ledger.calls if c.y is not None and c.x.tobytes() not in left_out]
        inputs = np.reshape([call.x for call in ended], shape)
        responses = np.reshape([call.y for call in ended], (-1, len(problem.solver_outputs(0))))
        sizes = np.median(np.abs(responses), axis=0) if ended else 0.0
        is_wild = outliers(np.max(np.abs(responses) / np.where(sizes > 0, sizes, np.inf), axis=1))
        failed = [call.x for call in ledger.calls if call.failed and ledger.find(call) is call]
        return cls(
            inputs[~is_wild],
            responses[~is_wild],
            np.reshape([order.x for order in ledger.running.values()], shape),
            np.vstack([np.reshape(failed, shape), inputs[is_wild]]),
        )

    def __len__(self) -> int:
        return len(self.inputs)

    def only(self, rows: Array) -> "Calls":
        return Calls(self.inputs[rows], self.responses[rows], self.running, self.failed)
