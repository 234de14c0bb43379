"""Downloads from a server on this machine, whose first folder says how it misbehaves."""

import contextlib
import hashlib
import http.server
import socket
import struct
import threading
from pathlib import Path

import pytest
import torch
import torchvision

import bdl
from bdl.data import _download
from tests.data.conftest import NAMES

FAULTS = {
    "missing": "HTTP status 404",
    "overloaded": "HTTP status 503",
    "looping": "HTTP status 302",
    "silent": "timed out",
    "stalling": "timed out",
    "trickling": "less than 1,000 bytes a second",
    "flooding": "more than 100,000 bytes",
    "reset": "reset|forcibly closed",
    "hanging_up": "without response",
    "truncated": "ended after 100 of",
    "broken_chunk": "IncompleteRead",
    "login_page": "wrong checksum",
    "garbled": r"BadStatusLine\('\\x1b",
}


class Mirror(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        _, behaviour, name = self.path.split("/")
        self.server.asked.append(behaviour)
        self.content = (self.server.folder / name).read_bytes()
        with contextlib.suppress(OSError):  # the client has given up
            getattr(self, behaviour)()

    def log_message(self, *_):
        pass

    def reply(self, body, header="Server: test", status=200):
        self.wfile.write(f"HTTP/1.1 {status} -\r\n{header}\r\n\r\n".encode() + body)

    def good(self):
        self.reply(self.content)

    def lacking_the_last(self):
        self.missing() if NAMES[3] in self.path else self.good()

    def moved(self):
        self.reply(b"", f"Location: {self.path.replace('moved', 'good')}", 302)

    def missing(self):
        self.reply(b"", status=404)

    def overloaded(self):
        self.reply(b"", status=503)

    def looping(self):
        self.reply(b"", f"Location: {self.path}", 302)

    def silent(self):
        self.server.ended.wait()

    def truncated(self):
        self.reply(self.content[:100], f"Content-Length: {len(self.content)}")

    def stalling(self):
        self.truncated()
        self.silent()

    def trickling(self):
        self.reply(b"")
        while not self.server.ended.wait(0.01):
            self.wfile.write(b"0")

    def flooding(self):
        self.reply(b"")
        while not self.server.ended.is_set():
            self.wfile.write(bytes(2**16))

    def reset(self):
        self.truncated()
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.rfile.close()
        self.connection.close()

    def hanging_up(self):
        pass

    def broken_chunk(self):
        self.reply(b"ff\r\nshort", "Transfer-Encoding: chunked")

    def login_page(self):
        self.reply(b"<html>Please log in</html>")

    def garbled(self):
        self.wfile.write(b"\x1b[2J\r\n")


@pytest.fixture
def server(folder, monkeypatch):
    files = [(f.name, hashlib.md5(f.read_bytes()).hexdigest()) for f in sorted(folder.iterdir())]
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(torchvision.datasets.MNIST, "resources", files)
    monkeypatch.setattr(_download, "_MOST_BYTES", 100_000)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Mirror) as server:
        server.folder, server.asked, server.ended = folder, [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.ended.set()
        server.shutdown()


@pytest.fixture
def load_from(server, monkeypatch, tmp_path):
    def load(*mirrors):
        urls = [mirror if "://" in mirror else f"{server.url}/{mirror}/" for mirror in mirrors]
        monkeypatch.setattr(torchvision.datasets.MNIST, "mirrors", urls)
        return bdl.data.load("mnist", tmp_path / "root")

    monkeypatch.setattr(_download, "_TIMEOUT_SECONDS", 0.5)
    return load


def files_in(root):
    return [path for path in root.rglob("*") if path.is_file()]


def test_every_bad_mirror_is_passed_over_and_not_asked_again(load_from, server, folder):
    expected = bdl.data.load("mnist", folder, download=False)
    torch.testing.assert_close(load_from(*FAULTS, "moved"), expected)
    assert list(dict.fromkeys(server.asked)) == [*FAULTS, "moved", "good"]
    assert server.asked[server.asked.index("moved") :] == ["moved", "good"] * 4


def test_the_error_says_what_each_mirror_did(load_from, server, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(ConnectionError, match=r"MNIST.*Check the network, or put") as caught:
            load_from(f"http://127.0.0.1:{closed.getsockname()[1]}/closed/", *FAULTS)
    # Only Linux refuses at once.
    for mirror, cause in (FAULTS | {"closed": "refused|timed out"}).items():
        caught.match(f"/{mirror}/[^;]*({cause})")
    assert str(caught.value).isprintable()
    assert not files_in(tmp_path / "root")


def test_a_download_is_whole_or_nothing(load_from, tmp_path):
    with pytest.raises(ConnectionError, match=f"{NAMES[3]}.gz: HTTP status 404"):
        load_from("lacking_the_last")
    assert not files_in(tmp_path / "root")
    load_from("lacking_the_last", "good")
    assert len(files_in(tmp_path / "root")) == 4


def test_http_serves_where_https_fails(load_from, server):
    train, _ = load_from(f"{server.url}/good/".replace("http:", "https:"))
    assert len(train.labels) == 12


def test_a_full_disk_is_not_blamed_on_the_network(load_from, monkeypatch, tmp_path):
    room = iter([True, True, False])

    def write_bytes(path, content):
        path.touch()
        if not next(room):
            raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    with pytest.raises(OSError, match=r"^No space"):
        load_from("good")
    assert not files_in(tmp_path / "root")
