"""A log's batch route."""

import codecs
import ssl
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cbor2
import httpx

from . import _cose as cose
from ._errors import ConfigError, VerificationError
from ._text import printable
from ._trust import Trust

_TIMEOUT_SECONDS = 30
_MAX_ANSWER = 64 << 20
_MAX_RETRY_AFTER = 60
_TITLE, _DETAIL = -1, -2


class SendError(Exception):
    """The log gave no answer for the single events."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True)
class Log:
    """Where a log is, and what is pinned about it."""

    address: httpx.URL
    trust: Trust
    tls: ssl.SSLContext | None

    @property
    def url(self) -> str:
        """The address for people, without a password."""
        return str(self.address.copy_with(userinfo=b"")).rstrip("/")


def parse_url(url: str) -> httpx.URL:
    try:
        address = httpx.URL(url.strip())
        is_web = address.scheme in ("http", "https") and address.host
        if is_web and not (address.query or address.fragment) and (address.port or 0) < 1 << 16:
            return address
    except (httpx.InvalidURL, AttributeError, TypeError, ValueError):
        pass
    raise ConfigError("a log's URL must be like https://log.example or http://127.0.0.1:6962")


class Endpoint:
    """All that a request would import is loaded when this is made: a fork in the middle of
    another thread's import leaves the child waiting for that module for ever."""

    def __init__(self, log: Log) -> None:
        codecs.lookup("idna")
        address = log.address
        # Loading the certificate authorities is slow, and plain HTTP needs none.
        default_tls = address.scheme == "https" or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        try:
            self._client = httpx.Client(
                base_url=log.url,
                auth=(address.username, address.password) if address.userinfo else None,
                verify=log.tls or default_tls,
                timeout=_TIMEOUT_SECONDS,
                headers={"Content-Type": "application/cbor-seq"},
            )
        except (OSError, ValueError, ImportError, httpx.InvalidURL) as error:
            raise ConfigError(
                f"cannot make an HTTP client ({type(error).__name__}); check SSL_CERT_FILE and "
                "the proxy variables"
            ) from error
        self.retry_after = 0
        """The seconds that the last answer asked us to wait."""

    def register(self, statements: Sequence[bytes]) -> list[Mapping[Any, Any]]:
        """The log's unverified result for each statement, in order."""
        try:
            status, body = self._post(b"".join(map(cbor2.dumps, statements)))
        except (httpx.HTTPError, OSError) as error:
            raise SendError(f"{type(error).__name__}: {printable(error)}") from error
        if status != 200:
            raise SendError(_describe_failure(status, body), status)
        try:
            results = [cose.as_map(item, "a result") for item in cose.decode_sequence(body)]
            for result in results:
                cose.exactly(result.get("status"), int, "a result's status")
        except VerificationError as error:
            raise SendError(f"the answer is not a Tallylog log's: {error}") from None
        if len(results) != len(statements):
            raise SendError(f"the answer has {len(results)} results for {len(statements)} events")
        return results

    def close(self) -> None:
        self._client.close()

    def _post(self, content: bytes) -> tuple[int, bytes]:
        self.retry_after = 0
        with self._client.stream("POST", "entries/batch", content=content) as response:
            pause = response.headers.get("Retry-After", "")
            self.retry_after = min(int(pause[:9]), _MAX_RETRY_AFTER) if pause.isdecimal() else 0
            deadline = time.monotonic() + _TIMEOUT_SECONDS
            body = bytearray()
            for chunk in response.iter_bytes():
                body += chunk
                if len(body) > _MAX_ANSWER or time.monotonic() > deadline:
                    raise SendError("the answer is too long or too slow")
            return response.status_code, bytes(body)


def describe(status: int, title: object, detail: object) -> str:
    return f"{printable(title)} ({status}): {printable(detail)}"


def _describe_failure(status: int, body: bytes) -> str:
    try:
        problem = cose.as_map(cose.decode(body), "a problem")
        return describe(status, problem[_TITLE], problem.get(_DETAIL, ""))
    except (VerificationError, KeyError):
        return f"HTTP status {status}"
