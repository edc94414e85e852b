"""A loopback proxy for the S3 mock, which can stall a client's link and imitate other servers."""

import http.client
import threading
from contextlib import closing, suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

LONGEST_STALL_SECONDS = 60


@dataclass
class Request:
    method: str
    target: str
    headers: dict[str, str]
    body: bytes

    @property
    def path(self):
        return unquote(urlsplit(self.target).path)


@dataclass
class Reply:
    status: int
    headers: dict[str, str]
    body: bytes


def error_reply(status, code):
    body = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
    return Reply(status, {"content-type": "application/xml"}, body)


class Proxy:
    """Passes requests on to the mock. A test may replace `answer`, which turns a request into its reply."""

    def __init__(self, mock_url):
        self._mock_port = urlsplit(mock_url).port
        self._starts_stall = lambda request: False
        self._resumed = threading.Event()
        self.stalled = threading.Event()
        self.answer = self.forward
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.proxy = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def forward(self, request):
        with closing(http.client.HTTPConnection("127.0.0.1", self._mock_port)) as connection:
            connection.request(request.method, request.target, request.body, request.headers)
            response = connection.getresponse()
            headers = {name.lower(): value for name, value in response.getheaders()}
            return Reply(response.status, headers, response.read())

    def stall_at(self, condition):
        """Hold the first request that meets the condition, and all that follow it, until `resume`."""
        self._starts_stall = condition

    def resume(self):
        self._resumed.set()

    def serve(self, request):
        if self._starts_stall(request):
            self.stalled.set()
        if self.stalled.is_set():
            self._resumed.wait(LONGEST_STALL_SECONDS)
        return self.answer(request)

    def close(self):
        self.resume()
        self._server.shutdown()
        self._server.server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def relay(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        headers = {name.lower(): value for name, value in self.headers.items() if name.lower() != "expect"}
        reply = self.server.proxy.serve(Request(self.command, self.path, headers, body))
        if self.command != "HEAD":
            reply.headers["content-length"] = str(len(reply.body))
        # After a long stall, the client has hung up.
        with suppress(ConnectionError):
            self.send_response_only(reply.status)
            for name, value in reply.headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(reply.body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def log_message(self, *arguments):
        """Keep the tests' output free of a line for each request."""
