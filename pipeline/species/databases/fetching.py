"""One file from the network: whole, or not at all."""

import time
from importlib import metadata
from typing import NamedTuple

import requests
import urllib3
from requests.adapters import HTTPAdapter, Retry

from ...errors import RunError

# Seconds: without a byte, and for one file.
PATIENCE, LONGEST = 30.0, 900.0
TRIES, PAUSE = 3, 1.0


class Fetched(NamedTuple):
    address: str
    content: bytes
    is_framed: bool  # the server said where the file ends, so it cannot have been cut off unnoticed


def _body(response: requests.Response, address: str, largest_mb: float) -> bytes:
    content, deadline = bytearray(), time.monotonic() + LONGEST
    while chunk := response.raw.read1(1 << 16, decode_content=True):
        content += chunk
        if len(content) > largest_mb * 1e6:
            raise RunError(f"{address} is larger than {largest_mb:g} MB. Nothing was kept.")
        if time.monotonic() > deadline:
            raise RunError(f"{address} took more than {LONGEST:g} s. Nothing was kept.")
    if response.raw.length_remaining:
        raise requests.ConnectionError("it was cut off")
    return bytes(content)


def fetch(address: str, largest_mb: float) -> Fetched:
    retry = Retry(
        TRIES - 1, backoff_factor=PAUSE, status_forcelist=(429, 500, 502, 503, 504), respect_retry_after_header=False
    )
    with requests.Session() as session:
        session.headers["User-Agent"] = f"coldens/{metadata.version('coldens')}"
        for scheme in ("http://", "https://"):
            session.mount(scheme, HTTPAdapter(max_retries=retry))
        for _ in range(TRIES):
            try:
                response = session.get(address, stream=True, timeout=PATIENCE)
            except requests.RequestException as error:
                cause = getattr(error.args[0], "reason", error) if error.args else error
                raise RunError(f"{address} cannot be reached: {cause}. Nothing was kept.") from None
            with response:
                if response.status_code != 200:
                    raise RunError(f"{address} answered with status {response.status_code}. Nothing was kept.")
                framed = "Content-Length" in response.headers or response.raw.chunked
                # The adapter's retries end once the body has begun.
                try:
                    return Fetched(response.url, _body(response, address, largest_mb), framed)
                except (requests.RequestException, urllib3.exceptions.HTTPError):
                    time.sleep(PAUSE)
    raise RunError(f"{address} was cut off {TRIES} times. Nothing was kept.")
