"""What a report leaves out, as it goes to other people: the text of errors, and folders.

An error may quote a command line with its key. Journals and stored results only have its text, so
its kind is read from that.
"""

import re

# The first that matches the start of an error. Only a class's name or a number is taken from it.
_KINDS = {
    r"(?:\w+: .*Python exception: )?([\w.]+): ": r"the model raised \1",
    r"it returned .*setFailedCallValues": "it returned a code for failure",
    r"it returned a bare number": "it returned no list",
    r"it returned": "it returned NaN or inf",
    r"it gave no value within|.* killed at the time-out": "it ran out of time",
    r"it crashed|the interpreter died": "it crashed its process",
    r"it was repeated": "it was repeated, to compare the model with the journal",
    r"the late value": "an earlier try answered first",
    r"The solver gave up": "the solver said that it gave up",
    r".* has no value: ": "an output could not be read",
    r".* killed by the signal (\d+)": r"the solver was killed by the signal \1",
    r".* ended with the exit code (\d+)": r"the solver ended with the exit code \1",
    r".* was still running": "the solver was left running",
    r".* cannot be filled in": "the deck could not be filled in",
}
_INTERRUPTION = re.compile(r"(It was interrupted by [^:]*): .*", re.DOTALL)
_LAST_FAILURE = re.compile(r"(?<=the last one thus: ).*(?=\. Mend the model)", re.DOTALL)
# From a root to the last separator. The names of folders may hold spaces.
_FOLDERS = re.compile(r"""(?<![^\s'"=(\[,])(?:[A-Za-z]:)?[\\/]+\S[^'"\n]*[\\/]""")


def kind_of(error: str) -> str:
    for pattern, kind in _KINDS.items():
        if found := re.match(pattern, error):
            return found.expand(kind)
    return error and "another error"


def without_errors(status: str) -> str:
    """A status message, with the kind of any error that it quotes in place of its text."""
    status = _INTERRUPTION.sub(r"\1.", status)
    return _LAST_FAILURE.sub(lambda error: kind_of(error[0]), status)


def without_folders(text: str) -> str:
    """With the last name alone of each absolute path."""
    return _FOLDERS.sub("", text)
