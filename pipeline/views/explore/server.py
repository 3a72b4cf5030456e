"""The page's server. It listens on loopback, requires a secret token, and answers only about its one result."""

import contextlib
import re
import secrets
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import resources
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from ...engine.tiles import Tile
from ...errors import InputError
from ...results.provenance import to_json
from .answers import Answer, Answers

# Any port, since ssh may forward another. A name that only resolves to loopback is some web site's.
_LOOPBACK_HOST = re.compile(r"(localhost|127\.0\.0\.1|\[::1\])(:\d+)?", re.IGNORECASE)
_SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'unsafe-inline'; "
    "img-src data: blob:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
# The package, the name and the content type of each static file, by its path in an address.
_FILES = {
    "/": (__package__, "page.html", "text/html"),
    "/page.js": (__package__, "page.js", "text/javascript"),
    "/plotly.js": ("plotly", "package_data/plotly.min.js", "text/javascript"),
}


def _pixel_index(query: dict[str, str], key: str, size: int) -> int:
    index = int(query[key])
    if not 0 <= index < size:
        raise ValueError(key)
    return index


def _requested_tile(query: dict[str, str], height: int, width: int) -> Tile:
    """Return the tile between the corners (x0, y0) and (x1, y1), which are inclusive and in any order."""
    first_row, last_row = sorted(_pixel_index(query, key, height) for key in ("y0", "y1"))
    first_column, last_column = sorted(_pixel_index(query, key, width) for key in ("x0", "x1"))
    return Tile(first_row, last_row + 1, first_column, last_column + 1)


class Explorer(ThreadingHTTPServer):
    """The server of one result. Port 0 stands for any free one."""

    def __init__(self, answers: Answers, port: int) -> None:
        self.answers = answers
        self.token = secrets.token_urlsafe(24)
        self._lock = threading.Lock()
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except OSError as error:
            raise InputError(f"--port {port}: {error.strerror}. Choose another, or leave it out.") from None

    @property
    def address(self) -> str:
        """The address to open in a browser, with the token."""
        return f"http://127.0.0.1:{self.server_port}/?token={self.token}"

    def answer(self, path: str, query: dict[str, str]) -> Answer:
        """Return the answer to a request. Raise KeyError or ValueError for what the result does not have."""
        height, width = self.answers.sky.shape
        with self._lock:
            if path == "/result":
                return self.answers.result()
            if path == "/pixel":
                return self.answers.pixel(_pixel_index(query, "x", width), _pixel_index(query, "y", height))
            if path == "/image":
                return self.answers.image(query["name"], _requested_tile(query, height, width))
        raise KeyError(path)


class _Handler(BaseHTTPRequestHandler):
    server: Explorer
    timeout = 30  # s
    # Else each small answer waits 40 ms for an acknowledgement.
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        address = urlsplit(self.path)
        query = dict(parse_qsl(address.query))
        if not self._is_authorised(query):
            self._send(HTTPStatus.FORBIDDEN, "Open the address that coldens explore printed, with its token.")
        elif address.path in _FILES:
            self._send_file(address.path)
        else:
            self._send_answer(address.path, query)

    def log_message(self, *_: Any) -> None:
        """Log nothing, since addresses contain the token."""

    def _is_authorised(self, query: dict[str, str]) -> bool:
        if not _LOOPBACK_HOST.fullmatch(self.headers.get("Host", "")):
            return False
        return secrets.compare_digest(query.get("token", "").encode(), self.server.token.encode())

    def _send_file(self, path: str) -> None:
        package, name, content_type = _FILES[path]
        text = (resources.files(str(package)) / name).read_text("utf-8")
        if content_type == "text/html":
            text = text.replace("TOKEN", self.server.token)
        self._send(HTTPStatus.OK, text, content_type)

    def _send_answer(self, path: str, query: dict[str, str]) -> None:
        try:
            self._send(HTTPStatus.OK, to_json(self.server.answer(path, query)), "application/json")
        except (InputError, OSError) as error:
            self._send(HTTPStatus.CONFLICT, str(error))
        except (KeyError, ValueError):
            self._send(HTTPStatus.NOT_FOUND, "This result has no such map or pixel.")

    def _send(self, status: HTTPStatus, text: str, content_type: str = "text/plain") -> None:
        body = text.encode("utf-8", "replace")
        headers = _SECURITY_HEADERS | {
            "Content-Type": f"{content_type}; charset=utf-8",
            "Content-Length": str(len(body)),
        }
        # The browser may have moved on.
        with contextlib.suppress(ConnectionError):
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)
