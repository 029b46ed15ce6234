"""A server for one user: loopback only, with a random token at the start of every path.

GET serves the page's own files. POST `api/<action>` calls a function with the JSON body as its keywords.
"""

import base64
import importlib.util
import json
import logging
import re
import secrets
import socketserver
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import copy_context
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any

import numpy as np

from bids_qmri.errors import InputError
from bids_qmri.files import json_ready
from bids_qmri.viewer.library import NameTaken, Refused

log = logging.getLogger(__name__)
Actions = Mapping[str, Callable[..., Any]]
MAX_BODY_BYTES = 360 << 20  # an upload of 256 MB in base64
LOOPBACK_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]{1,5})?")  # a tunnel may use any port
MEDIA_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
ERROR_STATUS: dict[type, HTTPStatus] = {Refused: HTTPStatus.FORBIDDEN, NameTaken: HTTPStatus.CONFLICT}
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
        "frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def page_files() -> dict[str, Path]:
    """The page's files by name, with plotly.js from the installed plotly package."""
    plotly = importlib.util.find_spec("plotly")
    bundle = Path(plotly.origin).with_name("package_data") / "plotly.min.js" if plotly and plotly.origin else None
    if bundle is None or not bundle.is_file():
        raise InputError('The viewer needs plotly. In the folder of bids_qmri\'s source, run: pip install ".[view]"')
    own = {path.name: path for path in Path(__file__).with_name("static").iterdir() if path.suffix in MEDIA_TYPES}
    return own | {"": own["index.html"], bundle.name: bundle}


def _packed(value: object) -> object:
    """Arrays of float32 travel flat and in base64."""
    if isinstance(value, np.ndarray) and value.dtype == np.float32:
        return {"float32": base64.b64encode(value.astype("<f4").tobytes()).decode()}
    return value


@contextmanager
def _warnings_of_this_thread() -> Iterator[list[str]]:
    """What the calculations would say in the terminal, which the page's user does not watch."""
    messages: list[str] = []
    thread = threading.get_ident()

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.thread == thread:
                messages.append(record.getMessage())

    logger = logging.getLogger("bids_qmri")
    collector = Collector(logging.WARNING)
    logger.addHandler(collector)
    try:
        yield messages
    finally:
        logger.removeHandler(collector)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    timeout = 300
    server: "Server"

    def log_message(self, format: str, *args: Any) -> None:
        """Say nothing: each request line holds the token."""

    def _send(self, status: HTTPStatus, body: bytes, media_type: str) -> None:
        self.send_response(status)
        described = {"Content-Type": f"{media_type}; charset=utf-8", "Content-Length": str(len(body))}
        for name, value in (HEADERS | described | ({"Connection": "close"} if status >= 400 else {})).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def _answer(self, status: HTTPStatus, **content: Any) -> None:
        self._send(status, json.dumps(json_ready(content, _packed)).encode(), "application/json")

    def _admitted_path(self) -> str | None:
        """The path after the token. None if the request has been refused."""
        host = self.headers.get("Host", "")
        (token, slash, rest) = self.path.removeprefix("/").partition("/")
        local = LOOPBACK_HOST.fullmatch(host) and self.headers.get("Origin") in (None, f"http://{host}")
        if local and slash and secrets.compare_digest(token.encode(), self.server.token.encode()):
            return rest.partition("?")[0]
        self._answer(HTTPStatus.FORBIDDEN, error="Open the whole address that bids_qmri view printed.")
        return None

    def do_GET(self) -> None:
        if (name := self._admitted_path()) is None:
            return
        if path := self.server.files.get(name):
            self._send(HTTPStatus.OK, path.read_bytes(), MEDIA_TYPES[path.suffix])
        else:
            self._answer(HTTPStatus.NOT_FOUND, error="The viewer has no such page.")

    def do_POST(self) -> None:
        if (name := self._admitted_path()) is None:
            return
        length = self.headers.get("Content-Length", "")
        if not re.fullmatch("[0-9]{1,12}", length) or int(length) > MAX_BODY_BYTES:
            self._answer(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, error="Too large to send. Name the file as a PATH.")
            return
        body = self.rfile.read(int(length))
        if name == "api/quit":
            self._answer(HTTPStatus.OK, result=None, warnings=[])
            self.server.quit.set()
        elif name.startswith("api/") and (action := self.server.actions.get(name.removeprefix("api/"))):
            status, content = self.server.context.copy().run(_outcome, action, body)
            self._answer(status, **content)
        else:
            self._answer(HTTPStatus.NOT_FOUND, error="The viewer has no such action.")


def _outcome(action: Callable[..., Any], body: bytes) -> tuple[HTTPStatus, dict[str, Any]]:
    try:
        with _warnings_of_this_thread() as warnings:
            return HTTPStatus.OK, {"result": action(**json.loads(body)), "warnings": warnings}
    except (InputError, OSError, MemoryError) as error:
        status = ERROR_STATUS.get(type(error), HTTPStatus.BAD_REQUEST)
        return status, {"error": str(error) or "Out of memory."}
    except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:
        log.debug("A request failed", exc_info=True)
        return HTTPStatus.BAD_REQUEST, {"error": f"The request could not be carried out ({error!r:.200})."}


class Server(socketserver.ThreadingTCPServer):
    """Listens from its creation, and answers while `running`. Port 0 takes a free one. The page sets `quit`."""

    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # where it would let others share the port
    request_queue_size = 64

    def __init__(self, actions: Actions, port: int = 0) -> None:
        self.actions = actions
        self.files = page_files()
        self.token = secrets.token_urlsafe(24)
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except OSError as error:
            raise InputError(f"Port {port} cannot be used ({error.strerror}). Choose another with --port.") from None
        self.quit = threading.Event()
        self.context = copy_context()  # for the creator's limit on threads
        self.port = self.server_address[1]
        self.url = f"http://127.0.0.1:{self.port}/{self.token}/"

    @contextmanager
    def running(self) -> Iterator[None]:
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield
        finally:
            self.shutdown()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # a closed tab is no fault
            super().handle_error(request, client_address)
