"""The journal."""


def readJournal(path: str) -> None:
    """Not built yet."""
    raise NotImplementedError
