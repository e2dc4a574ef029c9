"""One call to a provider, from its ATTEMPT to its outcome."""

from .. import _events as events
from .._recorder import Recorder
from .._threads import off_loop
from ._fields import field
from ._reply import Reader, Reply
from ._requests import Request


class Call:
    """Nothing here raises once the attempt has started, and only the first `end` counts."""

    def __init__(
        self, recorder: Recorder, request: Request, reader: Reader, policy_id: str | None
    ) -> None:
        self.attempt = recorder.attempt(
            request.prompt,
            input_type=request.input_type,
            references=request.references,
            model_id=request.model,
            policy_id=policy_id,
            actor=request.actor,
        )
        self.attempt._is_by_hand = False
        self.reply = Reply(reader)
        self._has_ended = False

    def see(self, data: object) -> None:
        if not self._has_ended:
            self.reply.see(data)

    def end(self, error: BaseException | None = None) -> None:
        """`error` is what stopped the call. GeneratorExit means that the caller stopped reading."""
        if not self._has_ended:
            self._has_ended = True
            self.attempt._end(self._outcome(error))

    async def aend(self, error: BaseException | None = None) -> None:
        if self._has_ended or not isinstance(error, Exception | None):
            # A task that is cancelled, or a generator that is closed, may not get to wait again.
            self.end(error)
        else:
            self._has_ended = True
            outcome = self._outcome(error)
            await off_loop(lambda: self.attempt._end(outcome))

    def _deciding_reply(self, error: BaseException | None) -> Reply:
        if error:
            self.reply.see_exception(error)
        return self.reply

    def _outcome(self, error: BaseException | None) -> events.Draft:
        reply = self._deciding_reply(error)
        note = ", after output" if reply.has_output else ""
        if reason := reply.denial:
            return self.attempt._denial(reply.category, None, reason + note, None)
        if isinstance(error, Exception):
            return events.error(_code(error), type(error).__name__ + note)
        if answer := reply.answer:
            return self.attempt._generation(answer.output)
        if fault := reply.fault:
            seen = "the outcome was not seen" if fault == "unobserved" else "no answer was given"
            return events.error(fault, seen + note)
        if error is None:
            return events.error("incomplete", f"the reply ended early{note}")
        code = "disconnected" if isinstance(error, GeneratorExit) else "cancelled"
        return events.error(code, f"the caller left{note}")


def _code(error: Exception) -> str:
    for path in [("status_code",), ("code",), ("response", "ResponseMetadata", "HTTPStatusCode")]:
        if isinstance(status := field(error, *path), int) and 400 <= status < 600:
            return f"http_{status}"
    return "exception"
