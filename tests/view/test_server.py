"""The gate of a server that the test itself starts."""

import http.client
import json
from contextlib import closing
from urllib.parse import urlsplit

import handmade
import pytest

import spikekit
from spikekit.view.server import Server
from spikekit.view.session import Session


@pytest.fixture
def folder(tmp_path):
    return handmade.sorting(handmade.tetrode(seconds=15.0), seconds=15.0).save(tmp_path / "result")


def asked(server, path, body=None, **headers):
    with closing(http.client.HTTPConnection(*server.server_address, timeout=120)) as connection:
        connection.request("POST" if body else "GET", path, body, headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


def test_only_the_printed_link_is_answered(serve, folder, tmp_path):
    server = serve(folder)
    address, drop = urlsplit(server.link), json.dumps({"tab": "a", "action": "drop", "arguments": []})
    assert address.hostname == server.server_address[0] == "127.0.0.1"
    assert asked(server, address.path)[0] == asked(server, address.path, Origin=f"http://{address.netloc}")[0] == 200
    assert asked(server, address.path[:-1])[0] == 302 and asked(server, f"{address.path}../page.py")[0] == 404
    for path in ("/", "/act", "/page.js", f"{address.path[:-2]}/", f"/x{address.path}"):
        assert asked(server, path)[0] == asked(server, path, drop)[0] == 403
    for path, body in ((address.path, None), (f"{address.path}act", drop)):
        assert asked(server, path, body, Origin="http://elsewhere.invalid")[0] == 403
        assert asked(server, path, body, Origin="http://127.0.0.1:1")[0] == 403
        assert asked(server, path, body, Host=f"elsewhere.invalid:{address.port}")[0] == 403
    assert asked(server, f"{address.path}act", "{")[0] == 400
    assert not (tmp_path / "result-edits.json").exists()
    assert "Dropped unit 0." in asked(server, f"{address.path}act", drop)[1]


def test_an_old_link_says_where_the_new_one_is(serve, folder):
    old, new = serve(folder), serve(folder)
    code, words = asked(new, urlsplit(old.link).path)
    assert code == 403 and "new link" in words and "edits are kept" in words and new.token not in words


def test_a_port_in_use_is_named(serve, folder):
    port = serve(folder).server_address[1]
    with pytest.raises(spikekit.SpikekitError, match=f"Port {port} cannot be used"):
        Server(Session(folder), port)
