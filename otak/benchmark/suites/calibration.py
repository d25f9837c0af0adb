"""The default method on structures, and on generated problems that it has not been tuned on."""

import otak
from otak import usecases
from otak.benchmark import structures
from otak.benchmark.generator import generated
from otak.benchmark.kin import kin
from otak.benchmark.runner import Options, Row, configured, run_once, summarise, table

_UNTUNED = 5000  # the generator's seeds below this one have served for tuning
_STRUCTURES = "twoModes mixedUnits beamColumn resonance slippingJoint"


def main(options: Options) -> None:
    build = configured(otak.AdaptiveReliability, MaximumCallsNumber=400)
    cases = [getattr(structures, name)() for name in _STRUCTURES.split()]
    cases += [
        usecases.islands(),
        usecases.rounded(),
        *(c for c in kin() if c.name == "curved jump"),
    ]
    table([Row("structure", case, build) for case in cases], options)
    runs = []
    for seed in options.seed_range(200) if options.wants("generated") else ():
        row = Row("", generated(_UNTUNED + seed), build)
        runs.append(run_once(row, seed))
        if options.verbose:
            print(row.case.name, runs[-1], flush=True)
    summarise(runs)
