"""The page's server. It listens on loopback, and answers only with the token, and only about its one result."""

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
from .answers import Answers

# Any port, since ssh may forward another. A name that only resolves to loopback is some web site's.
_OWN_HOST = re.compile(r"(localhost|127\.0\.0\.1|\[::1\])(:\d+)?", re.IGNORECASE)
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'unsafe-inline'; "
    "img-src data: blob:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_FILES = {
    "/": (__package__, "page.html", "text/html"),
    "/page.js": (__package__, "page.js", "text/javascript"),
    "/plotly.js": ("plotly", "package_data/plotly.min.js", "text/javascript"),
}


class Explorer(ThreadingHTTPServer):
    def __init__(self, answers: Answers, port: int) -> None:
        self.answers, self.token, self.lock = answers, secrets.token_urlsafe(24), threading.Lock()
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except OSError as error:
            raise InputError(f"--port {port}: {error.strerror}. Choose another, or leave it out.") from None

    @property
    def address(self) -> str:
        return f"http://127.0.0.1:{self.server_port}/?token={self.token}"

    def answer(self, path: str, query: dict[str, str]) -> Any:
        """Raises KeyError or ValueError for what the result does not have."""

        def within(key: str, size: int) -> int:
            if not 0 <= (value := int(query[key])) < size:
                raise ValueError(key)
            return value

        height, width = self.answers.sky.shape
        with self.lock:
            if path == "/pixel":
                return self.answers.pixel(within("x", width), within("y", height))
            if path == "/image":
                (top, bottom), (left, right) = (
                    sorted(within(axis + end, size) for end in "01") for axis, size in (("y", height), ("x", width))
                )
                return self.answers.image(query["name"], Tile(top, bottom + 1, left, right + 1))
            return {"/result": self.answers.result}[path]()


class _Handler(BaseHTTPRequestHandler):
    server: Explorer
    timeout = 30
    # Else each small answer waits 40 ms for an acknowledgement.
    disable_nagle_algorithm = True

    def _send(self, status: HTTPStatus, text: str, kind: str = "text/plain") -> None:
        body = text.encode("utf-8", "replace")
        with contextlib.suppress(ConnectionError):
            self.send_response(status)
            for name, value in (
                _HEADERS | {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
            ).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

    def do_GET(self) -> None:
        address = urlsplit(self.path)
        query, token = dict(parse_qsl(address.query)), self.server.token
        if not _OWN_HOST.fullmatch(self.headers.get("Host", "")) or not secrets.compare_digest(
            query.get("token", "").encode(), token.encode()
        ):
            return self._send(HTTPStatus.FORBIDDEN, "Open the address that coldens explore printed, with its token.")
        if address.path in _FILES:
            package, name, kind = _FILES[address.path]
            text = (resources.files(str(package)) / name).read_text("utf-8")
            return self._send(HTTPStatus.OK, text.replace("TOKEN", token) if kind == "text/html" else text, kind)
        try:
            return self._send(HTTPStatus.OK, to_json(self.server.answer(address.path, query)), "application/json")
        except (InputError, OSError) as error:
            return self._send(HTTPStatus.CONFLICT, str(error))
        except (KeyError, ValueError):
            return self._send(HTTPStatus.NOT_FOUND, "This result has no such map or pixel.")

    def log_message(self, *_: Any) -> None:
        """Addresses hold the token."""
