import io
import tarfile
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from fedpd import FedpdError
from fedpd.data.sources import download
from fedpd.data.sources.download import Remote, fetch


def archive():
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as tar:
        member = tarfile.TarInfo("inner/file")
        member.size = 4
        tar.addfile(member, io.BytesIO(b"good"))
    return buffer.getvalue()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path == "/silent":
            time.sleep(1)
            return
        body = {"/tar": archive(), "/portal": b"<html>Sign in</html>"}.get(self.path, b"good")
        self.send_response(404 if self.path == "/missing" else 200)
        self.send_header("Content-Length", str(len(body) + 10 * (self.path == "/short")))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


def read(path):
    if path.read_text() != "good":
        raise FedpdError("wrong content.")
    return "read"


@pytest.fixture
def address(tmp_path, monkeypatch):
    monkeypatch.setenv("FEDPD_DATA", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("FEDPD_OFFLINE")
    monkeypatch.setattr(download, "TIMEOUT_SECONDS", 0.3)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize(("route", "member"), [("plain", None), ("tar", "inner/file")])
def test_a_file_is_fetched_once(address, route, member):
    assert fetch(Remote("set", f"{address}/{route}", member), read) == "read"
    assert fetch(Remote("set", f"{address}/missing"), read) == "read"


@pytest.mark.parametrize("route", ["missing", "short", "portal", "silent"])
def test_a_bad_download_leaves_nothing(address, route, tmp_path):
    with pytest.raises(FedpdError, match=f"could not download.*{route}"):
        fetch(Remote("set", f"{address}/{route}"), read)
    assert not list(tmp_path.iterdir())


def test_the_offline_message_names_the_address_and_the_place(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("FEDPD_DATA", str(tmp_path))
    done = cli("data=w8a")
    assert done.code == 2
    assert "https://" in done.err
    assert str(tmp_path / "w8a") in done.err
