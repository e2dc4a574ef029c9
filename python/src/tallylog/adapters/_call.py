"""One call to a provider, from its ATTEMPT to its outcome."""

from .. import _events as events
from .._recorder import Recorder
from .._threads import off_loop
from ._fields import field
from ._replies import Reader, Reply, refusal_code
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
        self.reply = Reply()
        self._reader = reader
        self._has_ended = False

    def see(self, data: object) -> None:
        if not self._has_ended:
            self._reader(self.reply, data)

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

    def _outcome(self, error: BaseException | None) -> events.Draft:
        reply = self.reply
        choices = [reply.choices[index] for index in sorted(reply.choices)]
        note = ", after output" if any(choice.output for choice in choices) else ""
        # It is a refusal only if no choice got through.
        others = [choice for choice in choices if not choice.refusal]
        refusal = reply.refusal or refusal_code(error)
        if refusal or (choices and not others):
            reason = f"{refusal or choices[0].refusal}{note}"
            return self.attempt._denial(reply.category, None, reason, None)
        if isinstance(error, Exception):
            return events.error(_code(error), type(error).__name__ + note)
        if not reply.failure and (answer := next((c for c in others if c.finished), None)):
            return self.attempt._generation(answer.output)
        if failure := reply.failure or next((c.failure for c in others if c.failure), None):
            return events.error(failure, f"the provider gave no answer{note}")
        if error is None:
            return events.error("incomplete", f"the reply ended early{note}")
        code = "disconnected" if isinstance(error, GeneratorExit) else "cancelled"
        return events.error(code, f"the caller left{note}")


def _code(error: Exception) -> str:
    for status in (field(error, "status_code"), field(error, "code")):
        if isinstance(status, int) and 400 <= status < 600:
            return f"http_{status}"
    return "exception"
