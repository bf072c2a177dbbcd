"""From a file's bytes to its lines: compression, encoding, line ends and comments."""

import codecs
import contextlib
import gzip
import io
import os
import tempfile
import zlib
from collections.abc import Generator, Iterator
from typing import Any

from robodiff.qp.files import refusals
from robodiff.qp.files.refusals import Malformed, TooLarge

_CHUNK = 2**20
_GZIP = b"\x1f\x8b"
_OTHER_ARCHIVES = {b"PK\x03\x04": "zip", b"BZh": "bzip2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}


@contextlib.contextmanager
def open_bytes(path: str | os.PathLike[str]) -> Iterator[Any]:
    """The decompressed content as a stream that can rewind, once its size and checksum have passed."""
    with contextlib.ExitStack() as stack:
        stream: Any = stack.enter_context(open(path, "rb"))
        if not stream.seekable():
            copy = stack.enter_context(tempfile.TemporaryFile())
            for chunk in _chunks(stream):
                copy.write(chunk)
            stream = copy
        if _start(stream).startswith(_GZIP):
            stream = stack.enter_context(gzip.GzipFile(fileobj=stream, mode="rb"))
        # Counting is far quicker than parsing, so an oversized file is refused before anything is stored.
        for _ in _chunks(stream):
            pass
        for magic, kind in _OTHER_ARCHIVES.items():
            if _start(stream).startswith(magic):
                raise Malformed(f"this is a {kind} archive: unpack it, or compress it with gzip", 1)
        yield stream


def lines(stream: Any) -> Generator[tuple[int, str], None, None]:
    """Each line that is neither blank nor a comment, with its number, from the start of the stream."""
    encoding = _encoding(_start(stream))
    text = io.TextIOWrapper(stream, encoding, errors="replace")
    longest = refusals.MOST_LINE_LENGTH
    try:
        for number, line in enumerate(iter(lambda: text.readline(longest + 1), ""), 1):
            if len(line) > longest and line[-1] != "\n":
                raise TooLarge("characters in the line", longest, number)
            line = line.rstrip().rstrip("\x1a")  # DOS ends a file with Ctrl-Z
            line = line.replace("\xa0", " ")  # text copied from a web page has no-break spaces
            if not line or line[0] == "*":
                continue
            # A comment may be in any code page, but the code page of a name could only be guessed.
            if "\ufffd" in line or "\0" in line:
                raise Malformed("the line is not valid text: save the file as UTF-8", number)
            yield number, line
    finally:
        text.detach()


def _start(stream: Any) -> bytes:
    stream.seek(0)
    start = stream.read(8)
    stream.seek(0)
    return start


def _chunks(stream: Any) -> Iterator[bytes]:
    size = feeds = returns = 0
    try:
        while chunk := stream.read1(_CHUNK):
            size += len(chunk)
            feeds += chunk.count(b"\n")
            returns += chunk.count(b"\r")
            if size > refusals.MOST_BYTES:
                raise TooLarge("bytes of text", refusals.MOST_BYTES, max(feeds, returns) + 1)
            if max(feeds, returns) > refusals.MOST_LINES:
                raise TooLarge("lines", refusals.MOST_LINES, refusals.MOST_LINES + 1)
            yield chunk
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise Malformed(f"the gzip data are cut short or damaged ({error})", max(feeds, returns) + 1) from None


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # A file begins with an ASCII character, so a zero beside it is UTF-16 without its mark.
    if start[:2].count(0) == 1:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"
