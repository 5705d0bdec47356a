"""A proxy on loopback that ends TLS and passes everything on in plain, as stunnel does."""

import select
import socket
import socketserver
import ssl
import threading
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

import trustme


@contextmanager
def tls_proxy(url):
    """The https URL of a proxy in front of this plain one. Its certificate comes from an authority of its own."""
    behind, context = urlsplit(url), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    trustme.CA().issue_cert("127.0.0.1").configure_cert(context)

    class Tunnel(socketserver.BaseRequestHandler):
        def handle(self):
            with (
                suppress(OSError),
                context.wrap_socket(self.request, server_side=True) as outer,
                socket.create_connection((behind.hostname, behind.port)) as inner,
            ):
                while True:
                    source = outer if outer.pending() else select.select([outer, inner], [], [])[0][0]
                    if not (data := source.recv(65_536)):
                        return
                    (inner if source is outer else outer).sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Tunnel) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"https://127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()
