"""The ``otak`` command."""

import argparse
import json
import sys
from collections.abc import Sequence

import otak
from otak.cli import status

__all__ = ["main"]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="otak",
        description="Active-learning reliability analysis for OpenTURNS. Studies are run from "
        "Python; this command watches them.",
        epilog="With no argument, 'python -m otak' checks the installation on a 23-bar truss.",
    )
    parser.add_argument("--version", action="version", version=f"otak {otak.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    words = "how a study stands: its calls, its estimate, and the calls and time still needed"
    status = commands.add_parser(
        "status",
        help=f"show {words}",
        description=f"Show {words}. The journal is only read, so a run is not disturbed.",
    )
    status.add_argument("journal", metavar="JOURNAL", help="the file given to setJournal")
    status.add_argument("--json", action="store_true", help="print one JSON object, for scripts")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    Parameters
    ----------
    arguments : sequence of str, optional
        Default: those of the command line.
    """
    parser, words = _parser(), list(sys.argv[1:] if arguments is None else arguments)
    if words and words[0] != "status" and not words[0].startswith("-"):
        parser.error(f"{words[0]!r} is not a command. For a journal, use: otak status {words[0]}")
    options = parser.parse_args(words)

    try:
        found = status.read(options.journal)
    except OSError as error:
        return _refuse(
            f"The journal {options.journal} cannot be read: {error.strerror}. Give the path that "
            "the study gave to setJournal."
        )
    except otak.JournalError as error:
        return _refuse(str(error))
    text = json.dumps(found, indent=2) if options.json else status.as_text(found)
    encoding = sys.stdout.encoding or "utf-8"  # a redirected console may lack a user's letters
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    return 0


def _refuse(message: str) -> int:
    print(f"otak: {message}", file=sys.stderr)
    return 1
