"""A loopback web server whose answers a test sets, good or bad."""

import json
import ssl
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Site(ThreadingHTTPServer):
    """`pages` maps a path to text, or to a function of the handler. POSTs get `post_status`; 2xx keeps them.

    `post_status` may be a function of the path and the body. With a trustme `authority`, the site speaks HTTPS.
    """

    def __init__(self, authority=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http{'s' * bool(authority)}://127.0.0.1:{self.server_port}"
        if authority:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            authority.issue_cert("127.0.0.1").configure_cert(context)
            self.socket = context.wrap_socket(self.socket, server_side=True)
        self.pages, self.requests, self.posts, self.post_status = {}, [], [], 204
        self.closing, self.post_answer = threading.Event(), None


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append((self.path, dict(self.headers)))
        page = self.server.pages.get(self.path.partition("?")[0], answer("", 404))
        with suppress(OSError):
            (answer(page) if isinstance(page, str) else page)(self)

    do_CONNECT = do_GET

    def do_POST(self):
        body, status = self.rfile.read(int(self.headers["Content-Length"])), self.server.post_status
        if callable(status):
            status = status(self.path, json.loads(body))
        if status < 300:
            self.server.posts.append(json.loads(body))
        answer(self.server.post_answer or ("ok" if status == 200 else ""), status)(self)

    def log_message(self, *details):
        pass


def answer(body, status=200, length=True, **headers):
    """A page. `length` may be a false Content-Length, or False for none."""
    data = body.encode() if isinstance(body, str) else body

    def page(handler):
        handler.send_response(status)
        if length:
            handler.send_header("Content-Length", len(data) if length is True else length)
        for key, value in headers.items():
            handler.send_header(key.replace("_", "-"), value)
        handler.end_headers()
        handler.wfile.write(data)

    return page


def hang(handler):
    """A page that never answers."""
    handler.server.closing.wait()


def drip(handler):
    """A page whose headers arrive a byte at a time, for ever."""
    handler.wfile.write(b"HTTP/1.1 200 OK\r\nX-Slow: ")
    while not handler.server.closing.wait(0.02):
        handler.wfile.write(b"a")


@contextmanager
def serving(authority=None):
    """A running site."""
    with Site(authority) as site:
        threading.Thread(target=site.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield site
        finally:
            site.closing.set()
            site.shutdown()
