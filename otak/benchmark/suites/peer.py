"""OpenTURNS's experimental active learning on the problems of the default method."""

from functools import partial

from otak.benchmark import peer
from otak.benchmark.runner import Options, Row, table
from otak.benchmark.suites.adaptive import literature

_STEPS = 80  # each one fits from scratch, and takes seconds by then


def main(options: Options) -> None:
    if not peer.AVAILABLE:
        print("This table needs OpenTURNS 1.28.")
        return
    rows = []
    for simulation, size in (("subset", 10_000), ("Monte Carlo", 100_000)):
        build = partial(peer.Peer, simulation=simulation, size=size, steps=_STEPS)
        rows += [Row(simulation, case, build, seeds=1) for case, _ in literature()]
    table(rows, options)
