"""The margin of a system, from those of its components."""

from collections.abc import Sequence

import numpy as np

from otak._types import Array
from otak.problem.problem import Problem
from otak.surrogates.surrogate import Surrogate


def limit_margins(
    problem: Problem, surrogates: Sequence[Surrogate], values: Sequence[Array]
) -> list[Array]:
    """One margin for each limit, from one predicted array for each component."""
    return [
        limit.sign
        * (values[limit.component] - surrogates[limit.component].warp(np.array(limit.offset)))
        for limit in problem.limits
    ]
