import json
import os
import socket
import threading
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from robodiff import viz
from robodiff.viz import browser


def get(viewer, path, **headers):
    connection = HTTPConnection(urlsplit(viewer.url).netloc, timeout=30)
    connection.request("GET", path, headers=headers)
    return closing(connection.getresponse())


def next_frame(stream):
    line, _ = stream.readline(), stream.readline()
    return json.loads(line.removeprefix(b"data: "))


def test_serves_the_page_on_loopback_only(model):
    with viz.Viewer(model) as viewer:
        assert viewer._server.socket.getsockname()[0] == "127.0.0.1"
        with get(viewer, "/") as page:
            assert b"MeshCat.Viewer" in page.read()
        for host, status in [("localhost:8000", 200), ("[::1]", 200), ("other.invalid", 403)]:
            with get(viewer, "/", Host=host) as response:
                assert response.status == status
        with get(viewer, "/page.js") as response:
            assert response.status == 404


def test_a_late_browser_starts_from_the_newest_frame(model, data):
    with viz.Viewer(model) as viewer:
        viewer.show(data, "old")
        viewer.show(data, "new")
        with get(viewer, "/frames") as stream:
            assert next_frame(stream)["caption"] == "new"
            data.xfrc_applied[1, 0] = 3
            viewer.show(data, "last")
            assert next_frame(stream)["forces"][0][3:] == [3, 0, 0]
            viewer.close()
            assert stream.read() == b""


@pytest.mark.parametrize(
    ("body", "headers", "status"),
    [
        ("[0, 1]", {}, 200),
        ("[0, 1]", {"Content-Type": "text/plain"}, 403),
        ("[0, 1]", {"Host": "other.invalid"}, 403),
        *((body, {}, 400) for body in ("[0, 2]", "[0, -1]", "[-1, 1]", "[0, NaN]", "[[], 1]", "7", "")),
    ],
)
def test_only_a_stop_posted_by_the_page_moves_a_slider(model, body, headers, status):
    slider = viz.Slider("speed", [0, 3], 0)
    with viz.Viewer(model, controls=[slider]) as viewer:
        with closing(HTTPConnection(urlsplit(viewer.url).netloc, timeout=30)) as connection:
            connection.request("POST", "/controls", body, {"Content-Type": "application/json"} | headers)
            assert connection.getresponse().status == status
        assert slider.value == (3 if status == 200 else 0)


def test_closing_leaves_nothing_even_with_connections_open(model):
    threads = set(threading.enumerate())
    viewer = viz.Viewer(model)
    address = ("127.0.0.1", urlsplit(viewer.url).port)
    with socket.create_connection(address), get(viewer, "/frames"):
        viewer.close()
        assert set(threading.enumerate()) <= threads
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(address)


def test_a_port_in_use_is_an_error(model):
    with viz.Viewer(model) as viewer, pytest.raises(OSError):
        viz.Viewer(model, port=urlsplit(viewer.url).port)


@pytest.mark.parametrize("command", ["", "lynx", "/usr/bin/w3m %s"])
def test_no_text_browser_is_started(command, monkeypatch):
    monkeypatch.setattr("sys.platform", "linux")
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    monkeypatch.setenv("BROWSER", command)
    assert browser.launch("http://127.0.0.1/") is None


@pytest.mark.skipif(os.name != "posix", reason="needs a shell and a named pipe")
def test_a_browser_that_stays_open_does_not_block(model, tmp_path, monkeypatch):
    # This browser cannot finish until the test reads the pipe.
    pipe, script = tmp_path / "pipe", tmp_path / "browser"
    os.mkfifo(pipe)
    script.write_text(f'#!/bin/sh\necho "$1" > "{pipe}"\n')
    script.chmod(0o755)
    monkeypatch.setenv("BROWSER", str(script))
    with viz.Viewer(model) as viewer:
        viewer.open_browser()
        assert pipe.read_text().strip() == viewer.url
