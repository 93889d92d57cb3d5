"""An HTTP server whose faults a test chooses by the first part of the path: /FAULT/NAME.

``busy-N`` answers the N-th request for that path with 503, ``drop-N`` cuts that answer short, and
``dead-N`` does so from then on. ``plain`` ignores Range, ``silent`` never answers, and ``token``
wants ``?token=SECRET``. Any other word is a healthy server.
"""

import re
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SECRET = "s3cr3t-t0k3n"


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *arguments):
        pass

    def _answer(self, status, body=b"", headers=(), cut=False):
        self.send_response(status)
        for name, value in (("Content-Length", len(body)), *headers):
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if cut else body)
        self.close_connection = cut

    def do_GET(self):
        path, _, query = self.path.partition("?")
        word, _, name = path.lstrip("/").partition("/")
        (fault, _, when), file = word.partition("-"), self.server.directory / name
        with self.server.lock:
            self.server.requests[path] += 1
            since = self.server.requests[path] - int(when or 0)
        if fault == "silent":
            threading.Event().wait(600)
        if fault == "token" and query != f"token={SECRET}":
            return self._answer(403)
        if fault == "busy" and since == 0:
            return self._answer(503)
        if file.is_dir():
            links = "".join(f'<a href="{child.name}">a file</a>' for child in file.iterdir())
            return self._answer(200, links.encode())
        if not file.is_file():
            return self._answer(404)
        data, asked = (
            file.read_bytes(),
            re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or ""),
        )
        if fault == "plain" or not asked:
            return self._answer(200, data)
        first, part = int(asked[1]), data[int(asked[1]) : int(asked[2]) + 1]
        span = [("Content-Range", f"bytes {first}-{first + len(part) - 1}/{len(data)}")]
        cut = (fault == "drop" and since == 0) or (fault == "dead" and since >= 0)
        return self._answer(206, part, span, cut)


class FaultyServer(ThreadingHTTPServer):
    request_queue_size = 64

    def __init__(self, directory):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.directory, self.requests, self.lock = directory, Counter(), threading.Lock()

    def handle_error(self, *arguments):
        """Clients hang up on purpose here."""
