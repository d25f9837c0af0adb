"""The rare-event methods at their papers' settings."""

import otak
from otak import usecases
from otak.benchmark.runner import Options, Row, configured, table


def main(options: Options) -> None:
    branches, oscillator = usecases.fourBranches, usecases.oscillator
    weak = oscillator(force=(0.6, 0.1))
    rows = [
        Row("AKMIS", branches(3.5, 7), otak.AKMIS, "49.2 (3.0 %)"),
        Row("AKMIS", branches(4.5, 9), otak.AKMIS, "54.4 (2.7 %)"),
        Row("AKMIS", branches(5.5, 11), otak.AKMIS, "55.4 (1.6 %)"),
        Row("AKMIS", oscillator(), otak.AKMIS, "17.7 (3.6 %)"),
        Row("AKMIS", oscillator(0.5), otak.AKMIS, "24.5 (1.4 %)"),
        Row("AKMIS", oscillator(1.0), otak.AKMIS, "31.7 (2.6 %)"),
        Row("VbAGP", branches(), configured(otak.VbAGP, InitialDesignSize=16), "68 (2.0 %)"),
        Row("VbAGP", oscillator(), configured(otak.VbAGP, PopulationSize=1e4), "22.5 (2.6 %)"),
        Row("VbAGPIS", branches(threshold=-1.5), otak.VbAGPIS, "104 (2.4 %)"),
        Row("VbAGPIS", weak, otak.VbAGPIS, "58 (2.3 %)"),
        Row("AKIS", weak, otak.AKIS, "29 + 38"),
        Row("AKSS", branches(5.5, 11), otak.AKSS),
        Row("AKSS", oscillator(1.0), otak.AKSS),
        Row("AKSS", usecases.truss(0.14), otak.AKSS),
        Row(
            "VbAGP, 1e6 points",
            usecases.truss(),
            configured(otak.VbAGP, PopulationSize=1e6),
            seeds=1,
        ),
    ]
    table(rows, options)
