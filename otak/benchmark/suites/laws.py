"""Input laws without a density, with gaps, or written in Python; then every class of OpenTURNS."""

import time
from collections import Counter
from collections.abc import Iterator

import numpy as np
import openturns as ot
from scipy.special import ndtr

import otak
from otak._types import Array
from otak.benchmark import catalogue
from otak.benchmark.runner import Options, Row, configured, run_once, table
from otak.usecases import UseCase
from otak.usecases.case import margin_case

_LIMITS = (0.1, 0.5, 2.0)  # seconds: they cut the runs early and late


def _case(name: str, law: ot.Distribution, formula: str, limit: float, exact: float) -> UseCase:
    law = ot.Distribution(law)
    model = ot.SymbolicFunction([f"x{i + 1}" for i in range(law.getDimension())], [formula])
    return margin_case(name, law, model, float(exact), "closed form", limit, above=True)


def _between(values: Array, count: int) -> float:
    """A threshold that `count` of the values pass."""
    return float(np.sort(values)[-count - 1 :][:2].mean())


def _samples() -> Iterator[UseCase]:
    for size, width, count in ((30, 2, 2), (500, 3, 5), (100_000, 5, 100)):
        z = np.random.default_rng(size).standard_normal((size, width + 1))
        rows = np.exp(0.25 * (z[:, 1:] + 0.6 * z[:, :1]))
        law = catalogue.sample_law(rows)
        formula = " + ".join(["x1 * x2", *(f"x{i + 1}" for i in range(2, width))])
        values = rows[:, 0] * rows[:, 1] + rows[:, 2:].sum(axis=1)
        yield _case(f"{size} rows", law, formula, _between(values, count), count / size)
        loaded, limit = ot.BlockIndependentDistribution([law, ot.Normal()]), values.mean() + 5.5
        formula += f" + x{width + 1}"
        yield _case(f"{size} rows and a load", loaded, formula, limit, ndtr(values - limit).mean())


def cases() -> Iterator[UseCase]:
    from scipy import stats

    yield _case("SciPy normal", ot.SciPyDistribution(stats.norm()), "x1", 3, ndtr(-3))
    law = ot.JointDistribution([ot.Normal()] * 2, ot.MinCopula(2))
    yield _case("comonotone", law, "x1 + x2", 6, ndtr(-3))
    law = catalogue.sample_law([[0, 0], [1, 2], [2, 1], [3, 3]], [0.5, 0.3, 0.15, 0.05])
    yield _case("four rows", law, "x1 + x2", 5, 0.05)
    yield from _samples()
    law = ot.Multinomial(20, [0.1, 0.2, 0.3])
    yield _case("multinomial", law, "x1 + x2", 12.5, stats.binom.sf(12, 20, 0.3))

    weights = np.array([1 - 2.3e-4, 2.3e-4])
    load = ot.Mixture([ot.Normal(2.0, 0.3), ot.Normal(6.0, 0.1)], weights)
    exact = weights @ ndtr((np.array([2.0, 6.0]) - 6.5) / np.hypot([0.3, 0.1], 0.5))
    yield _case("rare hump", ot.JointDistribution([ot.Normal(6.5, 0.5), load]), "x2 - x1", 0, exact)

    data, smoothing = np.random.default_rng(0).gumbel(2, 0.5, (300, 1)), ot.KernelSmoothing()
    load = smoothing.build(data)
    law = ot.JointDistribution([ot.Normal(7.0, 0.7), load])
    x = np.linspace(-1.0, 9.0, 20_001)
    exact = np.ravel(load.computePDF(x[:, None])) @ ndtr((x - 7) / 0.7) * (x[1] - x[0])
    yield _case("smoothed load", law, "x2 - x1", 0, exact)

    data = np.random.default_rng(0).gumbel(2, 0.5, (200, 2))
    law = smoothing.build(data)
    sums, sd = data.sum(axis=1), smoothing.getBandwidth().norm()
    limit = sums.max() + sd
    yield _case("smoothed pair", law, "x1 + x2", limit, ndtr((sums - limit) / sd).mean())


def _sweep(options: Options) -> None:
    verdicts: dict[str, str] = {}
    for name in catalogue.class_names():
        try:
            case = catalogue.tail_case(name)
            otak.AdaptiveReliability(case[0].event)
        except ValueError:
            verdicts[name] = "refused"
            continue
        run = run_once(Row("", case[0], otak.AdaptiveReliability), options.first_seed)
        agrees = abs(run.error) < 4 * np.hypot(run.half_width / 1.96 * (1 + run.error), case[1])
        verdicts[name] = "unconverged" if not run.converged else "right" if agrees else "wrong"
    for verdict, count in Counter(verdicts.values()).most_common():
        names = [name for name in verdicts if verdicts[name] == verdict != "right"]
        print(f"sweep: {count} {verdict}", *names)


def _overruns(options: Options) -> None:
    worst = (0.0, "")
    for case in cases():
        ot.RandomGenerator.SetSeed(options.first_seed)
        for limit in _LIMITS:
            algorithm = configured(otak.AdaptiveReliability, MaximumTimeDuration=limit)(case.event)
            start = time.process_time()
            algorithm.run()
            worst = max(worst, (time.process_time() - start - limit, case.name))
    print("longest overrun of a time limit: {:.1f} s, {}".format(*worst))


def main(options: Options) -> None:
    table((Row("default", case, otak.AdaptiveReliability) for case in cases()), options)
    if options.wants("sweep"):
        _sweep(options)
    if options.wants("overrun"):
        _overruns(options)
