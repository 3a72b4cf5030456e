"""Fetch one file over HTTP: all of it, or an error."""

import time
from importlib import metadata
from typing import NamedTuple

import requests
import urllib3
from requests.adapters import HTTPAdapter, Retry

from ...errors import RunError

# How long the server may send nothing, how long one file may take, and the pause between tries.
SILENCE_SECONDS = 30.0
TOTAL_SECONDS = 900.0
PAUSE_SECONDS = 1.0
TRIES = 3
# The statuses of a server that is busy or briefly down.
_RETRIED_STATUSES = (429, 500, 502, 503, 504)
_BLOCK_BYTES = 1 << 16


class Fetched(NamedTuple):
    """A file from the network."""

    address: str  # after any redirection
    content: bytes
    is_framed: bool  # the server said where the file ends, so it cannot have been cut off unnoticed


def _retrying_session() -> requests.Session:
    """Return a session that repeats a request which fails before the body begins."""
    retry = Retry(
        TRIES - 1, backoff_factor=PAUSE_SECONDS, status_forcelist=_RETRIED_STATUSES, respect_retry_after_header=False
    )
    session = requests.Session()
    session.headers["User-Agent"] = f"coldens/{metadata.version('coldens')}"
    for scheme in ("http://", "https://"):
        session.mount(scheme, HTTPAdapter(max_retries=retry))
    return session


def _request(session: requests.Session, address: str) -> requests.Response:
    try:
        return session.get(address, stream=True, timeout=SILENCE_SECONDS)
    except requests.RequestException as error:
        cause = getattr(error.args[0], "reason", error) if error.args else error
        raise RunError(f"{address} cannot be reached: {cause}. Nothing was kept.") from None


def _read_body(response: requests.Response, address: str, largest_mb: float) -> bytes:
    content = bytearray()
    deadline = time.monotonic() + TOTAL_SECONDS
    while block := response.raw.read1(_BLOCK_BYTES, decode_content=True):
        content += block
        if len(content) > largest_mb * 1e6:
            raise RunError(f"{address} is larger than {largest_mb:g} MB. Nothing was kept.")
        if time.monotonic() > deadline:
            raise RunError(f"{address} took more than {TOTAL_SECONDS:g} s. Nothing was kept.")
    if response.raw.length_remaining:
        raise requests.ConnectionError("it was cut off")
    return bytes(content)


def fetch(address: str, largest_mb: float) -> Fetched:
    """Return the file at an address. Raise RunError if it cannot be had whole, or is larger than `largest_mb`."""
    with _retrying_session() as session:
        # The session's own retries end once the body has begun.
        for _ in range(TRIES):
            with _request(session, address) as response:
                if response.status_code != 200:
                    raise RunError(f"{address} answered with status {response.status_code}. Nothing was kept.")
                is_framed = "Content-Length" in response.headers or response.raw.chunked
                try:
                    return Fetched(response.url, _read_body(response, address, largest_mb), is_framed)
                except (requests.RequestException, urllib3.exceptions.HTTPError):
                    time.sleep(PAUSE_SECONDS)
    raise RunError(f"{address} was cut off {TRIES} times. Nothing was kept.")
