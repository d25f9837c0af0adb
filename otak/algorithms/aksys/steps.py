"""The steps that AK-SYS and nested Kriging share, on a growing population."""

from collections.abc import Callable, Iterator

from otak._types import Array
from otak.algorithms.akmcs import converged
from otak.algorithms.aksys.kriging import SystemKriging
from otak.engine.population import design_from, grown
from otak.engine.safeguards import Safeguards
from otak.inference.estimate import Stop
from otak.inference.request import Request, Steps
from otak.inference.study import Study
from otak.sampling.population import monte_carlo

_DESIGN_POOL = 20_000

Choice = tuple[Array, Array]
"""Rows and limits, as `SystemKriging.best` gives them; none if learning may stop."""


def learn_system(
    study: Study,
    sizes: tuple[int, int],
    start: Callable[[Array], Iterator[Request]],
    choose: Callable[[SystemKriging], Choice],
    call: Callable[[SystemKriging, Array, Array], Iterator[Request]],
) -> Steps:
    """A method gives the way that it pays for a design, its choice, and the way that it calls.

    `sizes` are the first and the largest of the population.
    """
    safeguards, size = Safeguards(study), study.settings.design_size
    system = SystemKriging(study, safeguards, monte_carlo(study.seed, sizes[0], study.dimension))
    pool = system.u[: max(_DESIGN_POOL, size)]
    coordinates = None if system.features is None else system.features(pool)
    yield from start(design_from(study, pool, size, coordinates))
    while True:
        system.update()
        choice = choose(system)
        if not len(choice[0]) and not system.is_full:
            system.update(full=True)
            choice = choose(system)
        estimate, size = system.estimate(), len(system.u)
        request = Request() if len(choice[0]) else safeguards.request(estimate)
        study.report(
            safeguards.provisional(estimate) if len(choice[0]) or request else estimate,
            populationSize=size,
            cost=study.spent(),
            admissibleVolume=system.known_volume(),
        )
        if len(choice[0]):
            yield from call(system, *choice)
        elif request:
            yield request
        elif study.meets_target(estimate):
            return converged(size)
        elif isinstance(larger := grown(study, size, estimate, sizes[1]), Stop):
            return larger
        else:
            system.move_to(larger)
            yield Request()
