"""Server-sent events that hold JSON."""

import json

from ._call import Call


class EventStream:
    """Shows a call the events in a stream of bytes, however the stream is cut into pieces."""

    def __init__(self, call: Call) -> None:
        self._call = call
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
        elif not line and self._data:
            data, self._data = b"\n".join(self._data).strip(), []
            if data == b"[DONE]":
                self._call.reply.is_over = True
            else:
                see_json(self._call, data)


def see_json(call: Call, data: bytes) -> None:
    try:
        parsed = json.loads(data)
    except (ValueError, RecursionError):
        call.reply.failure = "unreadable"
    else:
        call.see(parsed)
