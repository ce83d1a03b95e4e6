"""From a text file's bytes to UTF-8 with one kind of line ending."""

import codecs
import re
from contextlib import suppress

from ..errors import refuse

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
ASSUMED_CODE_PAGE = "cp1252"
_HEAD = 4096
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def decode(content: bytes, name: str, encoding: str | None, notes: list[str]) -> bytes:
    """Return the text as UTF-8 with "\\n" line endings."""
    marked = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    chosen = marked or encoding or _unmarked(content)
    if encoding is None and chosen == ASSUMED_CODE_PAGE and (mended := _mostly_utf8(content)) is not None:
        notes.append("The text is UTF-8 with a few bytes that are not, which were read as Windows-1252.")
        content, chosen = mended, "utf-8"
    try:
        if not (content.isascii() and codecs.lookup(chosen).name == "utf-8"):
            content = content.decode(chosen).lstrip("\ufeff").encode()
    except LookupError:
        raise refuse(f"The encoding {chosen!r} is unknown", 'Use a name such as "utf-8" or "cp1250".') from None
    except UnicodeError:
        cause = f"{name!r} is not valid {chosen} text"
        raise refuse(cause, 'Set encoding, such as "cp1250", or check that the file is complete.') from None
    if b"\0" in content:
        _require_text(content, name)
    if encoding is None and chosen == ASSUMED_CODE_PAGE:
        notes.append("The text is not UTF-8, so it was read as Windows-1252. If accents look wrong, set encoding.")
    elif encoding is None and chosen != "utf-8":
        notes.append(f"The text is {chosen.upper()}.")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.removesuffix(b"\x1a")


def _require_text(content: bytes, name: str) -> None:
    """A NUL inside a cell is that cell's fault. A run of them as long as a line may stand where rows were lost."""
    lines = content.count(b"\n") or content.count(b"\r")
    if not lines or len(_CONTROL.findall(content[:_HEAD])) > min(len(content), _HEAD) // 50:
        raise refuse(f"{name!r} holds binary data, not text", "Check that it is the right file, and set format.")
    if (start := content.find(b"\0" * max((len(content) - content.count(b"\0")) // lines, 2))) >= 0:
        line = content.count(b"\n", 0, start) + 1
        cause = f"{name!r} has a run of NUL bytes in line {line:,}, where rows may be lost"
        raise refuse(cause, "A failed write or copy leaves those. Export it again.")


def _mostly_utf8(content: bytes) -> bytes | None:
    """Mend a UTF-8 file with stray bytes. Text in a code page almost never forms valid UTF-8 sequences."""
    text = content.decode(errors="surrogateescape")
    mended, stray = _STRAY_BYTE.subn(
        lambda match: bytes([ord(match[0]) & 0xFF]).decode(ASSUMED_CODE_PAGE, "replace"), text
    )
    return mended.encode() if len(content) - len(text) >= stray else None


def _unmarked(content: bytes) -> str:
    head = content[:_HEAD]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(odd - even) > len(head) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        if not content.isascii():
            content.decode()
    except UnicodeDecodeError as error:
        # A character cut short at the very end is truncation, not another encoding.
        cut_short = error.reason == "unexpected end of data" and not content[: error.start].isascii()
        return "utf-8" if cut_short else ASSUMED_CODE_PAGE
    return "utf-8"


def unmangled(texts: list[str]) -> list[str]:
    """Undo the reading of UTF-8 as a code page, if every text shows it. Real text in one almost never does."""
    for page in (ASSUMED_CODE_PAGE, "latin1"):
        with suppress(UnicodeError):
            return [text.encode(page).decode() for text in texts]
    return texts
