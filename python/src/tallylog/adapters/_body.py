"""Cutting a reply's bytes into JSON documents, however they arrive.

Servers that imitate a provider do not all set the content type, so the first byte decides.
"""

import json
import re
import struct
import zlib

from ._fields import from_base64, text
from ._reply import Reply

_SPACE = re.compile(r"\s*")
_PRELUDE = struct.Struct(">III")
_CRC_BYTES = 4
_MAX_FRAME = 32 << 20
_IS_EVENT = b"\x0d:message-type\x07\x00\x05event"


class Body:
    def __init__(self, reply: Reply) -> None:
        self._reply = reply
        self._framing: _Documents | _ServerSentEvents | _AwsEventStream | None = None

    def feed(self, piece: bytes) -> None:
        if not self._framing:
            # A byte-order mark may be cut in two as well.
            if not (piece := piece.lstrip(b" \t\r\n\xef\xbb\xbf")):
                return
            if piece.startswith((b"{", b"[")):
                self._framing = _Documents(self._reply)
            elif piece[0] <= _MAX_FRAME >> 24:
                self._framing = _AwsEventStream(self._reply)
            else:
                self._framing = _ServerSentEvents(self._reply)
        self._framing.feed(piece)

    def finish(self) -> None:
        if self._framing:
            self._framing.finish()


class _Documents:
    """One JSON value, or several in a row. An array is a stream of its items."""

    def __init__(self, reply: Reply) -> None:
        self._reply = reply
        self._bytes = bytearray()

    def feed(self, piece: bytes) -> None:
        self._bytes += piece

    def finish(self) -> None:
        data, self._bytes = self._bytes, bytearray()
        _see(self._reply, bytes(data))


class _ServerSentEvents:
    def __init__(self, reply: Reply) -> None:
        self._reply = reply
        self._line = bytearray()
        self._data: list[bytes] = []
        self._after_return = False

    def feed(self, piece: bytes) -> None:
        for line in piece.splitlines(keepends=True):
            is_end_of_crlf = self._after_return and line == b"\n"
            self._after_return = line.endswith(b"\r")
            if not is_end_of_crlf:
                self._line += line
                if line.endswith((b"\r", b"\n")):
                    self._take_line()

    def finish(self) -> None:
        """Takes a last event that has no blank line after it."""
        self.feed(b"\n\n\n")

    def _take_line(self) -> None:
        line = bytes(self._line).rstrip(b"\r\n")
        self._line.clear()
        if line.startswith(b"data:"):
            self._data.append(line[5:])
        # Gemini ends a stream that fails with bare lines of JSON.
        elif line.startswith(b"{") or (self._data and line.startswith((b" ", b"}"))):
            self._data.append(line)
        elif not line and self._data:
            data, self._data = b"\n".join(self._data).strip(), []
            if data == b"[DONE]":
                self._reply.is_over = True
            else:
                _see(self._reply, data)


class _AwsEventStream:
    """A frame is its length, its headers' length, a CRC, the headers, JSON, and another CRC."""

    def __init__(self, reply: Reply) -> None:
        self._reply = reply
        self._bytes = bytearray()
        self._is_damaged = False

    def feed(self, piece: bytes) -> None:
        self._bytes += piece
        while len(self._bytes) >= _PRELUDE.size and not self._is_damaged:
            length, headers_length, _ = _PRELUDE.unpack_from(self._bytes)
            start = _PRELUDE.size + headers_length
            if len(self._bytes) < length <= _MAX_FRAME:
                return
            frame = self._bytes[:length]
            crc = zlib.crc32(frame[:-_CRC_BYTES]).to_bytes(_CRC_BYTES)
            self._is_damaged = length < start + _CRC_BYTES or not frame.endswith(crc)
            if self._is_damaged:
                self._reply.failure = "unreadable"
            else:
                del self._bytes[:length]
                self._take(bytes(frame[_PRELUDE.size : start]), bytes(frame[start:-_CRC_BYTES]))

    def finish(self) -> None:
        if self._bytes and not self._reply.is_over:
            self._reply.failure = self._reply.failure or "incomplete"

    def _take(self, headers: bytes, payload: bytes) -> None:
        if _IS_EVENT not in headers:
            self._reply.see_error({"type": "error"})
            return
        for event in _parse(self._reply, payload):
            # A model in its maker's own format comes wrapped.
            if (inner := from_base64(text(event, "bytes"))) and isinstance(inner, bytes):
                _see(self._reply, inner)
            else:
                self._reply.see(event)


def _see(reply: Reply, data: bytes) -> None:
    for value in _parse(reply, data):
        for document in value if isinstance(value, list) else [value]:
            # What follows the end must not count, or the outcome would depend on the pieces.
            if not reply.is_over:
                reply.see(document)


def _parse(reply: Reply, data: bytes) -> list[object]:
    source, at = data.decode(errors="replace").strip(), 0
    decoder, values = json.JSONDecoder(), []
    try:
        while at < len(source):
            value, at = decoder.raw_decode(source, at)
            values.append(value)
            at = space.end() if (space := _SPACE.match(source, at)) else at
    except (ValueError, RecursionError):
        if not reply.is_over:
            reply.failure = "unreadable"
    return values
