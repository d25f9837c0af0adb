"""Systems: Perrin's example, and the default method on unions and intersections."""

from collections.abc import Callable
from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtr

import otak
from otak import usecases
from otak.benchmark.runner import Options, Row, configured, print_header, print_line, table
from otak.sampling.population import monte_carlo

_CASES = {
    (0.001, 0.005, 0.03): "0.845",
    (0.005, 0.03, 0.001): "0.518",
    (0.03, 0.001, 0.005): "0.536",
}


def _reach(build: Callable[[Any], Any], seed: int) -> list[Any]:
    """The cost at which 90 % of the admissible volume is known, and the wrong share of that."""
    ot.RandomGenerator.SetSeed(seed)
    case = usecases.threeConstraints()
    algorithm = build(case.event)
    algorithm.ask()  # draws the seed
    # Shares are taken on the run's own population, which leaves its sampling error out.
    x = ndtr(monte_carlo(algorithm._loop.study.seed, algorithm.getPopulationSize(), 2))
    truth = np.all(np.array(case.model(x)) <= 0, axis=1)
    volume = truth.mean()
    reached: list[Any] = []

    def stop() -> bool:
        history = algorithm._loop.study.history
        if history and not reached and history[-1]["admissibleVolume"] >= 0.9 * volume:
            known = np.ravel(algorithm.getResult().getAdmissibleProbability()(x)) >= 0.95
            if np.mean(known & truth) >= 0.9 * volume:  # a false claim is no knowledge
                reached.extend([history[-1]["cost"], np.mean(~truth[known])])
        return bool(reached)

    algorithm.setStopCallback(stop)
    algorithm.run()
    return reached


def _perrin(options: Options) -> None:
    common = {"InitialDesignSize": 16, "PopulationSize": 20_000}
    rows: list[tuple[Any, ...]] = []
    for costs, published in _CASES.items():
        for method, calls in ((otak.NestedKriging, published), (otak.AKSYS, "")):
            rows += [(costs, method, True, calls), (costs, method, False, "")]
    print_header(["costs", "method", "published", "cost to 90 %", "reached", "wrong"])
    for costs, method, as_published, published in rows:
        label = f"{method.__name__}, {'as published' if as_published else 'safeguarded'}"
        if options.wants(f"Perrin {costs} {label}"):
            build = configured(method, Costs=costs, AsPublished=as_published, **common)
            runs = [run for seed in options.seed_range(20) if (run := _reach(build, seed))]
            cost, wrong = np.mean(runs, axis=0) if runs else (np.nan, np.nan)
            reached = f"{len(runs)}/{len(options.seed_range(20))}"
            print_line([costs, label, published, f"{cost:.3f}", reached, f"{wrong:.2%}"])
    print()


def main(options: Options) -> None:
    _perrin(options)
    cases = [
        usecases.fourBranchSystem(),
        usecases.fourBranchSystem(5.5, 11),
        usecases.mixedSystem(),
    ]
    table([Row("default", case, otak.AdaptiveReliability) for case in cases], options)
