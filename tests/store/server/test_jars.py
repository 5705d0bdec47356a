"""The fetch without Maven, from a repository on loopback that serves the real jars."""

import os
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from reobserve.analytics.errors import ReobserveError
from reobserve.store.server import jars
from reobserve.store.server.jars import ensure_jars, pinned_jars
from reobserve.store.server.managed import silent

JARS = {f"/{jar.path}": jar for jar in pinned_jars()}
VICTIM = next(path for path in JARS if path.endswith("linux-x86_64.jar"))


@pytest.fixture
def repository(monkeypatch):
    """`fault` spoils the answer for one jar, and `asked` lists the jars that were asked for."""
    real = ensure_jars(silent)

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            fault = server.fault if self.path == VICTIM else None
            if self.path not in JARS or fault == "missing":
                return self.send_error(404)
            server.asked.append(self.path)
            body = b"<html>Sign in</html>" if fault == "wrong" else (real / JARS[self.path].path.name).read_bytes()
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            return self.wfile.write(body[: len(body) // 2] if fault == "cut" else body)

        def log_message(self, *details):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.fault, server.asked, server.real = None, [], real
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        monkeypatch.setenv("REOBSERVE_JAR_REPOSITORY", f"http://user:secret@127.0.0.1:{server.server_port}/")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield server
        server.shutdown()


def assert_complete(folder):
    assert {file.name for file in folder.iterdir()} == {jar.path.name for jar in JARS.values()}
    assert all(jar.matches(folder / jar.path.name) for jar in JARS.values())


def test_a_cut_off_download_is_resumed(repository, tmp_path):
    repository.fault = "cut"
    with pytest.raises(ReobserveError, match=r"could not download netty.*run the command again") as caught:
        ensure_jars(silent, tmp_path)
    assert "secret" not in str(caught.value)
    assert [folder.suffix for folder in tmp_path.iterdir() if folder.is_dir()] == [".partial"]

    repository.fault = None
    assert_complete(ensure_jars(silent, tmp_path))
    assert sorted(repository.asked) == sorted([*JARS, VICTIM])


@pytest.mark.parametrize(("fault", "message"), [("wrong", "failed its SHA-256 check"), ("missing", "did not serve it")])
def test_a_damaged_jar_is_replaced_but_only_by_the_right_one(repository, tmp_path, fault, message):
    folder = shutil.copytree(repository.real, tmp_path / repository.real.name)
    (folder / JARS[VICTIM].path.name).write_bytes(b"damaged")
    (folder / "stray.jar").touch()
    repository.fault = fault
    with pytest.raises(ReobserveError, match=message):
        ensure_jars(silent, tmp_path)

    repository.fault = None
    assert_complete(ensure_jars(silent, tmp_path))
    assert set(repository.asked) == {VICTIM}


def test_jgo_takes_over_from_a_maven_that_fails(repository, tmp_path, monkeypatch):
    folder = shutil.copytree(repository.real, tmp_path / repository.real.name)
    (folder / JARS[VICTIM].path.name).unlink()
    (tmp_path / "mvn").write_text("#!/bin/sh\necho '[ERROR] Connection refused'; exit 1\n")
    (tmp_path / "mvn").chmod(0o755)
    loopback, download = os.environ["REOBSERVE_JAR_REPOSITORY"], jars._download_with_jgo
    monkeypatch.setattr(jars, "_download_with_jgo", lambda wanted, staging, _: download(wanted, staging, loopback))
    monkeypatch.delenv("REOBSERVE_JAR_REPOSITORY")
    monkeypatch.setenv("PATH", str(tmp_path))
    repository.fault = "missing"
    with pytest.raises(ReobserveError, match=r"did not serve it.*Maven failed too: .*Connection refused"):
        ensure_jars(silent, tmp_path)
    repository.fault = None
    assert_complete(ensure_jars(silent, tmp_path))
