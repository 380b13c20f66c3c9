"""A text file as blocks of whole lines in UTF-8, whatever its encoding and line ends."""

import codecs
from collections.abc import Iterator

from skttemu._common.exceptions import DataWarning, warn

from .sources import Source

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
END_OF_FILE = "\x1a"


def blocks_of_lines(source: Source, encoding: str | None, size: int) -> Iterator[bytes]:
    with source.open() as file:
        block = file.read(max(size, 1024))
        decoder = _Decoder(source.name, block, encoding)
        block = block.removeprefix(codecs.BOM_UTF8)
        rest = b""
        while block:
            text = rest + decoder.to_utf8(block)
            end = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1
            rest = text[end:]
            if end:
                yield _with_plain_ends(text[:end])
            block = file.read(size)
        rest = (rest + decoder.to_utf8(b"")).rstrip(END_OF_FILE.encode())
        if rest:
            yield _with_plain_ends(rest + b"\n")


def _with_plain_ends(text: bytes) -> bytes:
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


class _Decoder:
    """Without a mark or the user's word, text is UTF-8 until it turns out not to be."""

    def __init__(self, name: str, start: bytes, given: str | None) -> None:
        self.name = name
        self.encoding = next((encoding for mark, encoding in _MARKS.items() if start.startswith(mark)), given)
        sample = start[:1000]
        if self.encoding is None and sample.count(0) > len(sample) / 4:
            self.encoding = "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
        try:
            self.decoder = codecs.getincrementaldecoder(self.encoding or "utf-8")()
        except LookupError:
            raise ValueError(f"encoding={given!r} is not known. Use a name such as 'utf-8' or 'cp1252'.") from None
        self.keeps_ascii = codecs.decode(b"a,\n\n", self.encoding or "utf-8", "replace") == "a,\n\n"
        self.has_seen_utf8 = False

    def to_utf8(self, block: bytes) -> bytes:
        """An empty block ends the file."""
        pending = self.decoder.getstate()[0]
        if self.keeps_ascii and not pending and block.isascii():
            return block
        try:
            text = self.decoder.decode(block, final=not block)
        except UnicodeError as error:
            if self.encoding is not None or not isinstance(error, UnicodeDecodeError):
                raise ValueError(f"{self.name} is not in the encoding {self.encoding}. Set encoding=.") from error
            self._fall_back(error)
            return self.to_utf8(pending + block)
        self.has_seen_utf8 |= not text.isascii()
        return text.encode()

    def _fall_back(self, error: UnicodeDecodeError) -> None:
        near = error.object[max(error.start - 12, 0) : error.start + 12].decode("cp1252", "replace")
        text = error.object.decode("utf-8", "replace")
        if self.has_seen_utf8 or len(text) - len(text.encode("ascii", "ignore")) > 2 * text.count("\ufffd"):
            raise ValueError(
                f"{self.name} is mostly UTF-8, but not at {near!r}. Mend that text, or set encoding=."
            ) from None
        warn(
            f"{self.name} is not UTF-8 and is read as Windows-1252, which gives {near!r}. If that looks wrong, set "
            "encoding=; encoding='cp1252' confirms it.",
            DataWarning,
        )
        self.encoding = "cp1252"
        self.decoder = codecs.getincrementaldecoder(self.encoding)()
