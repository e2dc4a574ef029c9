"""What is known of a reply so far.

Only the names of signals are noted: a refusal's own words, and an error's message, can quote the
prompt.
"""

from collections import defaultdict
from collections.abc import Callable

from ._fields import field, text
from ._signals import REFUSING_STATUSES, Finish, refusal_in

Reader = Callable[["Reply", object], None]
"""Takes a whole reply, or any piece of a streamed one."""


class Choice:
    """One of the answers that a request asked for."""

    def __init__(self) -> None:
        self.text: list[str] = []
        self.image: object = None
        self.has_more = False
        """Whether it holds something that is not hashed, such as a tool call."""
        self.finish: Finish | None = None

    @property
    def output(self) -> object:
        return "".join(self.text) or self.image

    def ended(self, kind: str) -> bool:
        return self.finish is not None and self.finish.kind == kind

    def end_with(self, finish: Finish | None) -> None:
        """A refusal stands, whatever follows it."""
        if finish and not self.ended("refused"):
            self.finish = finish


class Reply:
    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self.choices: defaultdict[int, Choice] = defaultdict(Choice)
        self.refusal: str | None = None
        """Why the request as a whole was refused."""
        self.refused_image: str | None = None
        """Why a call of the image tool was refused. It counts unless another call succeeded."""
        self.has_tool_image = False
        self.category: str | None = None
        self.failure: str | None = None
        self.is_over = False
        """Whether the provider has said that nothing follows."""

    def see(self, data: object) -> None:
        self._reader(self, data)

    def see_status(self, status: object) -> None:
        if isinstance(status, int):
            self.refusal = self.refusal or REFUSING_STATUSES.get(status)

    def see_error(self, data: object) -> None:
        """An event of the type `error` may have its code at its top."""
        if error := field(data, "error") or (text(data, "type") == "error" and data):
            self.refusal = self.refusal or refusal_in(error)
            self.failure, self.is_over = "provider_error", True

    def see_exception(self, error: BaseException) -> None:
        """Each client package keeps the provider's answer in a place of its own."""
        self.see_status(field(error, "status_code"))
        for body in (error, field(error, "body"), field(error, "details")):
            self.refusal = self.refusal or refusal_in(body) or refusal_in(field(body, "error"))
        if field(error, "body", "choices"):
            self.see(field(error, "body"))

    def choice(self, data: object) -> Choice:
        index = field(data, "index")
        return self.choices[index if isinstance(index, int) else 0]

    @property
    def has_output(self) -> bool:
        return any(choice.output for choice in self.choices.values())

    @property
    def denial(self) -> str | None:
        """It is a refusal if the request was refused, or no choice got through."""
        refusal = self.refusal or (None if self.has_tool_image else self.refused_image)
        is_each_refused = all(choice.ended("refused") for choice in self.choices.values())
        return refusal or (self._first_finish("refused") if is_each_refused else None)

    @property
    def answer(self) -> Choice | None:
        """The first choice that finished normally, if the reply is whole."""
        choices = [self.choices[index] for index in sorted(self.choices)]
        if self.failure or not all(choice.finish for choice in choices):
            return None
        return next((choice for choice in choices if choice.ended("normal")), None)

    @property
    def fault(self) -> str | None:
        """Why there is no answer, if the reply says."""
        return None if self.answer else self.failure or self._first_finish("failed")

    def _first_finish(self, kind: str) -> str | None:
        finishes = (self.choices[index].finish for index in sorted(self.choices))
        return next((finish.name for finish in finishes if finish and finish.kind == kind), None)
