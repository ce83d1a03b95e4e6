"""From a text file's bytes to UTF-8 with one kind of line ending."""

import codecs
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain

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

Blocks = Callable[[], Iterator[bytes]]
"""Reads a file from its start, each time that it is called."""


def decode(content: bytes, name: str, encoding: str | None, notes: list[str]) -> bytes:
    """Return the text as UTF-8 with "\\n" line endings."""
    return b"".join(filter(None, decoded(lambda: iter([content]), name, encoding, notes)))


def decoded(blocks: Blocks, name: str, encoding: str | None, notes: list[str]) -> Iterator[bytes]:
    """Do as `decode` does, a block at a time. The encoding is chosen for the whole file, which is read for that."""
    head = next(blocks(), b"")[:_HEAD]
    marked = next((codec for mark, codec in _MARKS if head.startswith(mark)), None)
    chosen, is_mended = marked or encoding or _unmarked(head, blocks), False
    if encoding is None and chosen == ASSUMED_CODE_PAGE and (is_mended := _is_mostly_utf8(blocks)):
        notes.append("The text is UTF-8 with a few bytes that are not, which were read as Windows-1252.")
    elif encoding is None and chosen == ASSUMED_CODE_PAGE:
        notes.append("The text is not UTF-8, so it was read as Windows-1252. If accents look wrong, set encoding.")
    elif encoding is None and chosen != "utf-8":
        notes.append(f"The text is {chosen.upper()}.")
    text, held, has_nul = partial(_as_utf8, blocks, name, chosen, is_mended), b"", False
    for block in text():
        has_nul |= b"\0" in block
        # The block's last byte may be half a line ending, or mark the end of the file.
        block, held = (held + block, b"") if block[-1:] not in b"\r\x1a" else ((held + block)[:-1], block[-1:])
        yield block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block
    if has_nul:
        _require_text(text, name)
    yield b"\n" * (held == b"\r")


def _as_utf8(blocks: Blocks, name: str, encoding: str, is_mended: bool) -> Iterator[bytes]:
    """Yield no empty block, and no byte order mark."""
    try:
        b"a".decode(encoding, "ignore")  # An incremental decoder would also take "hex".
        codec = codecs.lookup(encoding).name
        if codec in ("utf-16", "utf-32") and not next(blocks()).startswith(tuple(mark for mark, _ in _MARKS)):
            codec += "-le"  # An incremental decoder would demand a byte order mark.
        is_utf8, is_first = is_mended or codec == "utf-8", True
        decoder = _utf8_decoder() if is_mended else codecs.getincrementaldecoder(codec)()
        for block in chain(filter(None, blocks()), [b""]):
            if not (is_utf8 and block.isascii() and not decoder.getstate()[0]):
                text = decoder.decode(block, not block)
                text = _STRAY_BYTE.sub(_from_code_page, text) if is_mended else text
                block = (text.lstrip("\ufeff") if is_first else text).encode()
            if block:
                is_first = False
                yield block
    except LookupError:
        raise refuse(f"The encoding {encoding!r} is unknown", 'Use a name such as "utf-8" or "cp1250".') from None
    except UnicodeError:
        cause = f"{name!r} is not valid {encoding} text"
        raise refuse(cause, 'Set encoding, such as "cp1250", or check that the file is complete.') from None


def _require_text(text: Blocks, name: str) -> None:
    """A NUL inside a cell is that cell's fault. A run of them as long as a line may stand where rows were lost."""
    counts = [(block.count(b"\n"), block.count(b"\r"), len(block) - block.count(b"\0")) for block in text()]
    newlines, returns, others = map(sum, zip(*counts, strict=True))
    head = next(text())[:_HEAD]
    if not (lines := newlines or returns) or len(_CONTROL.findall(head)) > len(head) // 50:
        raise refuse(f"{name!r} holds binary data, not text", "Check that it is the right file, and set format.")
    run, line, carried = b"\0" * max(others // lines, 2), 1, b""
    for block in text():
        if (start := (block := carried + block).find(run)) >= 0:
            line += block.count(b"\n", 0, start)
            cause = f"{name!r} has a run of NUL bytes in line {line:,}, where rows may be lost"
            raise refuse(cause, "A failed write or copy leaves those. Export it again.")
        line, carried = line + block.count(b"\n"), block[len(block.rstrip(b"\0")) :]


def _utf8_decoder() -> codecs.IncrementalDecoder:
    return codecs.getincrementaldecoder("utf-8")("surrogateescape")


def _from_code_page(stray: re.Match[str]) -> str:
    return bytes([ord(stray[0]) & 0xFF]).decode(ASSUMED_CODE_PAGE, "replace")


def _is_mostly_utf8(blocks: Blocks) -> bool:
    """Know a UTF-8 file with stray bytes. Text in a code page almost never forms valid UTF-8 sequences."""
    decoder, following, stray = _utf8_decoder(), 0, 0
    for block in chain(filter(None, blocks()), [b""]):
        text = decoder.decode(block, not block)
        following, stray = following + len(block) - len(text), stray + len(_STRAY_BYTE.findall(text))
    return following >= stray


def _unmarked(head: bytes, blocks: Blocks) -> str:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(odd - even) > len(head) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    decoder, is_ascii = codecs.getincrementaldecoder("utf-8")(), True
    try:
        for block in blocks():
            if not block.isascii() or decoder.getstate()[0]:
                is_ascii &= decoder.decode(block).isascii()
    except UnicodeDecodeError:
        return ASSUMED_CODE_PAGE
    # A character cut short at the very end is truncation, not another encoding.
    return ASSUMED_CODE_PAGE if is_ascii and decoder.getstate()[0] else "utf-8"


def unmangled(texts: list[str]) -> list[str]:
    """Undo the reading of UTF-8 as a code page, if every text shows it. Real text in one almost never does."""
    for page in (ASSUMED_CODE_PAGE, "latin1"):
        with suppress(UnicodeError):
            return [text.encode(page).decode() for text in texts]
    return texts
