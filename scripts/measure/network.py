"""Servers on loopback that are as slow, unreliable or strict as real ones: S3 by moto, and plain HTTP.

`python -m scripts.measure.network UPSTREAM SECONDS` runs a proxy in a process of its own, and prints its address.
"""

import asyncio
import contextlib
import functools
import http.server
import math
import random
import socket
import subprocess
import sys
import threading
import time

from aiohttp import ClientSession, TCPConnector, web
from yarl import URL

from bigdmd.runtime.folder import Folder
from scripts.measure.processes import ROOT, wait_until

_OF_ONE_CONNECTION = {"connection", "content-length", "expect", "keep-alive", "transfer-encoding"}
_CODES = {403: "AccessDenied", 500: "InternalError", 503: "ServiceUnavailable"}


def s3_options(endpoint):
    """For fsspec, with dummy keys."""
    return {"key": "dummy", "secret": "dummy", "endpoint_url": endpoint, "client_kwargs": {"region_name": "eu-west-1"}}


def upload(store, options):
    """Copy a local store to S3, file for file. Returns its URL."""
    filesystem = Folder("s3://bucket", options).filesystem
    filesystem.makedirs("bucket", exist_ok=True)
    files = [file for file in store.rglob("*") if file.is_file()]
    filesystem.put(list(map(str, files)), [f"bucket/{file.relative_to(store.parent)}" for file in files], batch_size=8)
    return f"s3://bucket/{store.name}"


def stored_bytes(store):
    return sum(file.stat().st_size for file in store.rglob("*") if file.is_file())


@contextlib.contextmanager
def moto_process():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    command = [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            wait_until(listening)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()


class Proxy:
    """Delays each request by `seconds`. `refuse(request)` may give a status to answer with instead.

    The bodies of all requests and replies share one line of `bandwidth` bytes a second. `fetched` counts the replies'.
    `requests` lists (method, path), and `waves` is the longest chain of requests that each waited for the last.
    """

    def __init__(self, upstream, seconds=0.0, bandwidth=math.inf):
        self.upstream, self.seconds, self.bandwidth = upstream, seconds, bandwidth
        self._line_free_at = 0.0
        self.reset()

    def reset(self):
        self.refuse, self.requests, self.waves, self.fetched = lambda request: None, [], 0, 0

    def fail_at_random(self, share, seed=0):
        chance = random.Random(seed)
        self.refuse = lambda request: chance.choice((500, 503)) if chance.random() < share else None

    async def _carry(self, body):
        """Bodies take their turns, and time in which the line was idle is not made up for."""
        if body:
            self._line_free_at = max(self._line_free_at, time.monotonic()) + len(body) / self.bandwidth
            await asyncio.sleep(self._line_free_at - time.monotonic())

    async def _answer(self, request):
        wave, body = self.waves + 1, await request.read()
        self.requests.append((request.method, request.path))
        await asyncio.sleep(self.seconds)
        await self._carry(body)
        try:
            if status := self.refuse(request):
                return web.Response(status=status, text=f"<Error><Code>{_CODES[status]}</Code></Error>")
            headers = {name: value for name, value in request.headers.items() if name.lower() not in _OF_ONE_CONNECTION}
            url = URL(self.upstream + request.raw_path, encoded=True)
            async with self._session.request(request.method, url, headers=headers, data=body or None) as reply:
                dropped = _OF_ONE_CONNECTION - ({"content-length"} if request.method == "HEAD" else set())
                headers = {name: value for name, value in reply.headers.items() if name.lower() not in dropped}
                content = await reply.read()
            await self._carry(content)
            self.fetched += len(content)
            return web.Response(status=reply.status, headers=headers, body=content or None)
        finally:
            self.waves = max(self.waves, wave)

    async def _start(self):
        self._session = ClientSession(auto_decompress=False, connector=TCPConnector(limit=0))
        application = web.Application(client_max_size=2**30)
        application.router.add_route("*", "/{path:.*}", self._answer)
        self._runner = web.AppRunner(application, access_log=None, auto_decompress=False)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0, backlog=512).start()
        self.url = f"http://127.0.0.1:{self._runner.addresses[0][1]}"

    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        asyncio.run_coroutine_threadsafe(self._start(), self._loop).result()
        return self

    def __exit__(self, *_):
        for closing in (self._runner.cleanup(), self._session.close()):
            asyncio.run_coroutine_threadsafe(closing, self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)


@contextlib.contextmanager
def proxy_process(upstream, seconds):
    command = [sys.executable, "-m", "scripts.measure.network", upstream, str(seconds)]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, encoding="utf-8") as proxy:
        try:
            yield proxy.stdout.readline().strip()
        finally:
            proxy.kill()


@contextlib.contextmanager
def web_server(folder, absent=404):
    """Gives files whole, whatever range is asked for, and answers `absent` for folders and missing files."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def list_directory(self, path):
            self.send_error(absent)

        def send_error(self, code, *more):
            super().send_error(absent if code == 404 else code)

        def log_message(self, *_):
            pass

    class Server(http.server.ThreadingHTTPServer):
        request_queue_size = 512

    with Server(("127.0.0.1", 0), functools.partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_address[1]}"
        server.shutdown()


if __name__ == "__main__":
    with Proxy(sys.argv[1], float(sys.argv[2])) as started:
        print(started.url, flush=True)
        threading.Event().wait()
