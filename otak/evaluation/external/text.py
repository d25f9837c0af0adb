"""The text of decks and logs, in whatever encoding and of whatever size."""

import functools
import io
import re
from collections.abc import Iterator
from pathlib import Path

import chardet

# charset_normalizer would take "1.5\n" for UTF-16, and a Greek label in UTF-8 for cp1252.
_ENCODINGS = ("utf-8", "cp1252", "utf-16-le", "utf-16-be")
# Bytes of a log that are read at a time: it may not fit in memory.
BLOCK = 1 << 23
# Characters that a window shares with the one before, for patterns that span lines.
_OVERLAP = 1 << 20
# A terminal's colours, which may stand between a label and its number.
_COLOUR = re.compile(r"\x1b\[[\d;]*[mK]")


def encoding_of(data: bytes) -> str:
    """Any other encoding that extends ASCII comes back unchanged from UTF-8 with escapes."""
    found = chardet.detect(
        data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS, no_match_encoding="utf-8"
    )
    return found["encoding"] or "utf-8"  # it names none for a text with control characters


@functools.lru_cache(maxsize=1)  # several outputs are read from one file
def decoded(data: bytes) -> str:
    text = _COLOUR.sub("", data.decode(encoding_of(data), "replace"))
    return text.removeprefix("\ufeff").replace("\N{MINUS SIGN}", "-")


def windows(path: Path) -> Iterator[tuple[str, bool]]:
    """Overlapping runs of whole lines, each with whether it ends the file. Most files make one."""
    newlines, text = io.IncrementalNewlineDecoder(None, translate=True), ""
    with path.open("rb") as file:
        while True:
            data = bytearray(file.read(BLOCK))
            # No character is cut in two: in UTF-16 the length stays even.
            while not data[-1:].isascii() and len(data) < 2 * BLOCK and file.peek(1):
                data += file.read(2)
            is_last = not file.peek(1)
            text += newlines.decode(decoded(bytes(data)), final=is_last)
            if is_last:
                yield text, True
                return
            yield text[: text.rfind("\n") + 1 or None], False
            text = text[-_OVERLAP:]
            text = text[text.find("\n", 0, _OVERLAP // 2) + 1 :]
