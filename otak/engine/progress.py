"""The progress bar."""

import sys
from typing import Any

from otak.inference.study import Study


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return getattr(shell, "kernel", None) is not None


class ProgressBar:
    """Calls, estimate and interval, on a terminal or in a notebook; and the user's callback."""

    def __init__(self, method: str, study: Study) -> None:
        self._study = study
        self._bar: Any = None
        if _in_notebook() or (sys.stderr is not None and sys.stderr.isatty()):
            from tqdm import tqdm  # the text bar: notebooks show it without any widget

            layout = "{desc}: {n} calls [{elapsed}]{postfix}"
            stream = sys.stdout if _in_notebook() else sys.stderr
            self._bar = tqdm(desc=method, bar_format=layout, file=stream)

    def show(self, percent: float) -> None:
        if (callback := self._study.settings["ProgressCallback"]) is not None:
            callback(percent)
        if self._bar is not None:
            self._bar.n, estimate = self._study.ledger.paid, self._study.estimate
            low, high = estimate.interval()
            text = f"p = {estimate.probability:.3e} in [{low:.3e}, {high:.3e}]"
            self._bar.set_postfix_str(text if estimate.surrogates else "initial design")

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
