"""The command line of the benchmark."""

import argparse
import importlib
import os
import pkgutil

import openturns as ot
from threadpoolctl import threadpool_limits

from otak.benchmark import suites
from otak.benchmark.runner import Options
from otak.surrogates.threads import thread_count


def main(arguments: list[str] | None = None) -> None:
    modules = {
        found.name: importlib.import_module(f"{suites.__name__}.{found.name}")
        for found in pkgutil.iter_modules(suites.__path__)
    }
    listing = "\n".join(f"  {name:<12} {module.__doc__}" for name, module in modules.items())
    parser = argparse.ArgumentParser(
        prog="python -m otak.benchmark",
        description="Run methods over problems and seeds, beside the published figures.",
        epilog=f"suites:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("suite", nargs="*", help="default: all of them, which takes hours")
    parser.add_argument("--seeds", type=int, help="runs for each row (default: the suite's own)")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", default="", help="keep the rows that hold this text; a|b for two")
    parser.add_argument("--threads", type=int, help="for otak and OpenTURNS alike")
    parser.add_argument("--verbose", action="store_true", help="print every run")
    given = parser.parse_args(arguments)
    if unknown := set(given.suite) - set(modules):
        parser.error(f"no suite named {', '.join(sorted(unknown))}; there are {', '.join(modules)}")
    if given.first_seed < 0 or any(n is not None and n < 1 for n in (given.seeds, given.threads)):
        parser.error("--seeds and --threads must be at least 1, and --first-seed at least 0")
    if given.threads:
        os.environ["OMP_NUM_THREADS"] = str(given.threads)
    ot.TBB.SetThreadsNumber(thread_count())
    threadpool_limits(thread_count())
    ot.Log.Show(ot.Log.ERROR)  # the tables count the runs that did not converge
    for name in given.suite or modules:
        print(f"\n## {modules[name].__doc__}\n", flush=True)
        modules[name].main(Options(given.seeds, given.first_seed, given.only, given.verbose))


if __name__ == "__main__":
    main()
