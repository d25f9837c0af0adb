"""The report of a result: one HTML file for whoever checks the study."""

import os
import re
from pathlib import Path
from typing import Any

from otak.evaluation.journal_rows import FORMAT
from otak.results.base import RunResult
from otak.results.design import DesignResult
from otak.results.lifetime import LifetimeResult
from otak.results.report import assessment, design, factors, findings, page, pictures, study
from otak.results.report.calls import calls_section, failed_section
from otak.results.report.target import checked_target

# Its header, or else a call, with whatever spaces and quotes an editor or a spreadsheet has put in.
_JOURNAL = re.compile(rf'format\W+{FORMAT}"|"model"\W+\d+\W+"[xy]"'.encode())
_HEAD_BYTES = 10_000_000  # the header of a field may take a megabyte before it names its format


def write(result: RunResult, path: Any, title: Any, target: Any) -> None:
    """The page is complete before the file is opened, so an error leaves an older report whole."""
    file, record, target = _file(path), result._record, checked_target(result, target)
    if not isinstance(title, str | None):
        raise TypeError(f'title must be a text such as "Girder 7", got {title!r}.')
    how = [study.settings(record), pictures.graphs(result, target)]
    if isinstance(result, DesignResult):
        sections = [
            *design.sections(result),
            study.event(record),
            *assessment.evidence(result),
            *how,
        ]
    else:
        sections = [study.event(record), study.inputs(record), *assessment.evidence(result), *how]
        if isinstance(result, LifetimeResult):
            sections.append(assessment.life(result, target))
        elif curve := findings.curve(result):
            sections.append(curve)
        elif "facts" not in record.estimate.details:
            sections.append(findings.failure(result))
            sections += factors.sections(result, target)
    sections += findings.checks(result), failed_section(record), calls_section(record, file.stem)
    text = page.render(title or "Reliability report", findings.verdict(result, target), sections)
    file.write_text(text, encoding="utf-8", errors="replace")


def _file(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f'path must be a text such as "report.html" or a Path, got {path!r}.')
    file = Path(path).expanduser()
    if file.is_dir():
        raise IsADirectoryError(f'path is the folder {file}: add a name such as "report.html".')
    if not file.parent.is_dir():
        raise FileNotFoundError(f"path is in {file.parent}, which is no folder: create it first.")
    if file.is_file() and _is_journal(file):
        raise ValueError(
            f"path is the journal {file}, whose calls would be lost. Give the report a name of "
            'its own, such as "report.html".'
        )
    return file


def _is_journal(path: Path) -> bool:
    """Even a damaged one holds calls that were paid for. Without its zeros, UTF-16 is ASCII."""
    with path.open("rb") as file:
        return bool(_JOURNAL.search(file.read(_HEAD_BYTES).replace(b"\0", b"")))
