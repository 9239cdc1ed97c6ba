"""The clients that the serving benchmarks use."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

from jobs.benchmarks.http_load import load


class Echo(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(200)
        self.end_headers()
        self.wfile.write(body)


def test_each_client_sends_once_even_if_its_time_is_already_up():
    with HTTPServer(("127.0.0.1", 0), Echo) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        replies = load(f"http://127.0.0.1:{server.server_port}", [b"[1]"], 3, 0)
        server.shutdown()
    assert [(reply.status, reply.content) for reply in replies] == [(200, b"[1]")] * 3
