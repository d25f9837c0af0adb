"""The default method: the papers' problems, the shapes that break surrogates, and short budgets."""

from dataclasses import replace

import otak
from otak import usecases
from otak.benchmark.kin import kin
from otak.benchmark.runner import Options, Row, configured, summarise, table

SHAPES = (
    "wideRange narrowTongue jump decoy islands corner twins deep rounded dependent longSum longBowl"
)


def literature() -> list[tuple[usecases.UseCase, str]]:
    """The problems, with the fewest calls published."""
    branches, oscillator = usecases.fourBranches, usecases.oscillator
    return [
        (branches(), "68"),
        (branches(3.5, 7), "49.2"),
        (branches(4.5, 9), "54.4"),
        (branches(5.5, 11), "55.4"),
        (branches(threshold=-1.5), "104"),
        (oscillator(), "17.7"),
        (oscillator(0.5), "24.5"),
        (oscillator(1.0), "31.7"),
        (oscillator(force=(0.6, 0.1)), "58"),
        (usecases.truss(), ""),
        (usecases.twoMassOscillator(), "575"),
        (usecases.transmissionLine(), "730"),
    ]


def _row(label: str, case: usecases.UseCase, published: str = "", seeds: int = 20) -> Row:
    slow = case.distribution.getDimension() > 40 or case.name == "transmission line"
    return Row(label, case, otak.AdaptiveReliability, published, 5 if slow else seeds)


def main(options: Options) -> None:
    rows = [_row("paper", case, published) for case, published in literature()]
    plain = configured(otak.AdaptiveReliability, ChallengesNumber=0)
    table([replace(row, method="unchallenged", build=plain) for row in rows], options)
    rows += [_row("shape", getattr(usecases, name)()) for name in SHAPES.split()]
    rows += [_row("kin", case, seeds=5) for case in kin()]
    summarise(table(rows, options))
    cases = [usecases.fourBranches(), usecases.oscillator(1.0), usecases.truss(), usecases.decoy()]
    stopped = [
        Row(
            f"budget {n}",
            case,
            configured(otak.AdaptiveReliability, MaximumCallsNumber=n),
            seeds=10,
        )
        for case in cases
        for n in (15, 25)
    ]
    table(stopped, options)
