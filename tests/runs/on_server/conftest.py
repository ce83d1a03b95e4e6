"""The server, and a desk for its notifications."""

import socket
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import pytest
from prefect.settings import PREFECT_API_URL, temporary_settings
from prefect_server import BIN, Server, background, wait_for


@pytest.fixture(scope="package")
def server(tmp_path_factory):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    started = Server(port, tmp_path_factory.mktemp("server"))
    command = [BIN / "prefect", "server", "start", "--host", "127.0.0.1", "--port", str(port)]
    with background(command, started.environment, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL):
        wait_for(lambda: httpx.get(f"{started.url}/health").is_success)
        with temporary_settings({PREFECT_API_URL: started.url}):
            yield started


@pytest.fixture
def desk(server):
    """The notifications that reach the block custom-webhook/desk. The test's automations go with it."""
    from prefect.blocks.notifications import CustomWebhookNotificationBlock

    messages = []

    class Listener(BaseHTTPRequestHandler):
        def do_POST(self):
            messages.append(self.rfile.read(int(self.headers["Content-Length"])).decode())
            self.send_response(200)
            self.end_headers()

    listener = HTTPServer(("127.0.0.1", 0), Listener)
    threading.Thread(target=listener.serve_forever, daemon=True).start()
    url = f"http://127.0.0.1:{listener.server_port}/"
    CustomWebhookNotificationBlock(name="desk", url=url, json_data={"text": "{{body}}"}).save("desk", overwrite=True)
    yield messages
    for automation in server.find("automations"):
        server.ask("DELETE", f"automations/{automation['id']}")
    listener.shutdown()
