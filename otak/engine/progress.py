"""The progress bar, or a line in the log now and then where a bar cannot be shown."""

import sys
import time
from typing import Any

import openturns as ot

from otak._wording import duration_text, estimate_text, forecast_text
from otak.engine.watch import Figures
from otak.inference.study import Study

_SHORTEST_GAP = 60.0  # so many seconds pass between two lines of the log, at first
_LONGEST_GAP = 3600.0  # however long the run, it has a line every hour
_GAP_SHARE = 0.1  # the gap grows as this share of the run so far, so that days fit on a few pages
_NEARLY = 99.0  # percent: a run that has not ended may still need any number of calls


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return getattr(shell, "kernel", None) is not None


class ProgressBar:
    """Shows the calls, the estimate and the forecast, and gives the user's callback its percent."""

    def __init__(self, method: str, study: Study) -> None:
        self._method, self._study = method, study
        self._percent = 0.0
        self._began = self._logged = time.monotonic()
        self._bar: Any = None
        if _in_notebook() or (sys.stderr is not None and sys.stderr.isatty()):
            from tqdm import tqdm  # the text bar: notebooks show it without any widget

            layout = "{percentage:3.0f}% {desc} {bar}"  # the bar takes the room that is left
            stream = sys.stdout if _in_notebook() else sys.stderr
            self._bar = tqdm(desc=method, total=100, bar_format=layout, file=stream)

    def show(self, figures: Figures) -> None:
        """`figures` have no forecast once the run has ended."""
        calls, left = figures["calls"], figures.get("callsLikely")
        percent = 100.0 if left is None else min(100 * calls / max(calls + left, 1), _NEARLY)
        self._percent = max(self._percent, percent)  # it waits when the forecast grows
        if (callback := self._study.settings["ProgressCallback"]) is not None:
            callback(self._percent)
        decimals = 3 if self._bar is None or left is None else 1  # a terminal may have 80 columns
        estimate = estimate_text(figures, decimals) or "initial design"
        text = "; ".join(filter(None, [f"{calls:.0f} calls", forecast_text(figures), estimate]))
        if self._bar is None:
            self._log(text, has_ended=left is None)
        else:
            self._bar.n = self._percent
            self._bar.set_description_str(text.replace("more calls", "more"))

    def _log(self, text: str, has_ended: bool) -> None:
        now = time.monotonic()
        gap = min(max(_SHORTEST_GAP, _GAP_SHARE * (now - self._began)), _LONGEST_GAP)
        if now - self._logged >= gap or (has_ended and self._logged > self._began):
            self._logged, when = now, "ended after" if has_ended else "after"
            ot.Log.User(f"otak: {self._method} {when} {duration_text(now - self._began)}: {text}.")

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
