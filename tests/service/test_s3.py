"""Stores on S3 behind a link that stalls, and on servers that answer otherwise than AWS. All of it is a mock."""

import json
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import fsspec.config
import pytest
import s3fs

import bench
from bench import InputError, Study
from bench.store import liveness, manifest, paths
from bench.store.files import open_files
from bench.store.lock import Lease
from tests.processes import (
    Processes,
    assert_not_recomputed,
    converged,
    finish,
    free_port,
    listening,
    plain,
    wait_for,
    write_study,
)
from tests.proxy import Proxy, error_reply

STORE = "s3://bucket/my scan[1].zarr"
PREFIX = "my scan[1].zarr"
CHUNK = "time/c.0"
TAKEN = "another driver has taken over the store"
DUMMY_ACCOUNT = {
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": "dummy",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}


@pytest.fixture(scope="module")
def mock_url(tmp_path_factory):
    """One mock serves all of these tests, since it takes longer to start than most of them take to run."""
    processes = Processes(tmp_path_factory.mktemp("moto"))
    port = free_port()
    try:
        processes.start(sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", port, **DUMMY_ACCOUNT)
        wait_for(lambda: listening(port))
        yield f"http://127.0.0.1:{port}"
    finally:
        processes.end()


@pytest.fixture
def bucket(mock_url, monkeypatch):
    """An empty bucket on the mock."""
    for name, value in (DUMMY_ACCOUNT | {"AWS_ENDPOINT_URL": mock_url}).items():
        monkeypatch.setenv(name, value)
    with closing(HTTPConnection(urlsplit(mock_url).netloc)) as connection:
        connection.request("POST", "/moto-api/reset")
        assert connection.getresponse().status == 200
    s3fs.S3FileSystem.clear_instance_cache()
    s3fs.S3FileSystem().mkdir("bucket")


@pytest.fixture
def proxy(mock_url, bucket):
    started = Proxy(mock_url)
    yield started
    started.close()


@pytest.fixture
def proxied(proxy, monkeypatch):
    """The store's files, reached through the proxy."""
    with monkeypatch.context() as patch:
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": proxy.url})
        return open_files(STORE)


@pytest.fixture(autouse=True)
def impatient_stranger(monkeypatch):
    """Make each lease seem to be on a machine of its own, and give up on a silent driver soon."""
    monkeypatch.setattr(liveness, "_process_is_writing", lambda files, note: None)
    monkeypatch.setattr(liveness, "STALE_SECONDS", 0.3)
    monkeypatch.setattr(liveness, "_SHORT_WATCH_SECONDS", 0.3)


def request_for(method, key):
    return lambda request: request.method == method and request.path.startswith(f"/bucket/{PREFIX}/{key}")


def contents(files):
    return {key: files.get(key) for key in (CHUNK, paths.ROOT, paths.HEARTBEAT)}


def leave_dead_driver(files):
    files.put(paths.HEARTBEAT, json.dumps({"token": "dead", "beat": 0}).encode())


def write_chunk(files):
    files.put(CHUNK, b"late")


def write_root(files):
    files.put(paths.ROOT, b"late")


def remove_chunk(files):
    files.remove(CHUNK)


def wait_for_heartbeat(files):
    time.sleep(1.5)
    write_chunk(files)


def rewrite_chunk(files):
    """Write the same bytes again, as a new generation does with labels. The ETag is then the same too."""
    files.remove(CHUNK)
    files.put(CHUNK, b"first")


def only_read(files):
    files.get(paths.ROOT)


STALLS = {
    "chunk": (write_chunk, request_for("PUT", CHUNK), remove_chunk),
    "chunk with the same ETag": (write_chunk, request_for("PUT", CHUNK), rewrite_chunk),
    "upload": (write_chunk, lambda request: b"late" in request.body, remove_chunk),
    "root that was only read": (write_root, request_for("PUT", paths.ROOT), only_read),
    "deletion": (remove_chunk, request_for("DELETE", CHUNK), rewrite_chunk),
    "start of a deletion": (remove_chunk, lambda r: r.method != "GET" and r.path.endswith(CHUNK), rewrite_chunk),
    "heartbeat": (wait_for_heartbeat, request_for("PUT", paths.HEARTBEAT), remove_chunk),
}
"""What the old driver does, the request at which its link stalls, and what its successor does meanwhile."""


@pytest.mark.parametrize("stall", STALLS)
def test_a_request_that_arrives_after_a_takeover_changes_nothing(proxy, proxied, stall):
    late_action, condition, successors_action = STALLS[stall]
    files = open_files(STORE)
    files.put(CHUNK, b"first")
    files.put(paths.ROOT, b"first")
    lease = Lease(proxied)

    def drive():
        with lease:
            proxy.stall_at(condition)
            late_action(proxied)
            proxied.put("status/c.0", b"late")

    with ThreadPoolExecutor() as pool:
        old_driver = pool.submit(drive)
        assert proxy.stalled.wait(10)
        with Lease(files):
            successors_action(files)
        expected = contents(files)
        proxy.resume()
        error = old_driver.exception()
    assert contents(files) == expected
    assert files.get("status/c.0") is None
    assert files.names("run") == ["zarr.json"]
    assert isinstance(error, InputError) and TAKEN in str(error)
    assert lease.stop_reason == TAKEN


@pytest.mark.parametrize("moment", ["takeover", "release"])
def test_a_late_takeover_or_release_leaves_the_successor_its_lease(proxy, proxied, moment):
    files = open_files(STORE)
    if moment == "takeover":
        leave_dead_driver(files)
        proxy.stall_at(lambda r: request_for("PUT", paths.HEARTBEAT)(r) and "if-none-match" not in r.headers)
    else:
        proxy.stall_at(request_for("DELETE", paths.HEARTBEAT))

    def drive():
        with Lease(proxied):
            pass

    with ThreadPoolExecutor() as pool:
        old_driver = pool.submit(drive)
        assert proxy.stalled.wait(10)
        with Lease(files) as successor:
            token = liveness.read_heartbeat(files)["token"]
            proxy.resume()
            error = old_driver.exception()
            assert liveness.read_heartbeat(files)["token"] == token
            files.put(CHUNK, b"new")
    assert not successor.stop_reason
    assert ("another submit is running" in str(error)) == (moment == "takeover")


def test_requests_that_are_repeated_do_no_harm(proxy, proxied):
    """A retry repeats a request at once if its reply was lost. The first attempt may also arrive much later."""
    requests = []

    def twice(request):
        if request_for("PUT", CHUNK)(request) or request_for("DELETE", CHUNK)(request):
            requests.append(request)
        proxy.forward(request)
        return proxy.forward(request)

    proxy.answer = twice
    leave_dead_driver(open_files(STORE))
    with Lease(proxied) as lease:
        proxied.put(CHUNK, b"older")
        proxied.remove(CHUNK)
        earlier = list(requests)
        proxied.put(CHUNK, b"newer")
        for request in earlier:
            proxy.forward(request)
            assert proxied.get(CHUNK) == b"newer"
    with Lease(proxied):
        assert earlier and not lease.stop_reason


@pytest.mark.slow
def test_a_stalled_submit_stops_and_does_not_undo_a_drop(proxy, processes, cli):
    bench.run(Study("pipe", "direct", [4, 6]), "local.zarr", workers=1)
    local = open_files("local.zarr")
    for key in open_files(".").sizes("local.zarr"):
        open_files(STORE).put(key, local.get(key))
    before = plain("local.zarr").sel(M=[4], N=[4])
    proxy.stall_at(request_for("PUT", paths.ROOT))
    study = write_study("'pipe', 'direct', [4, 6, 8]")
    driver = processes.bench("submit", study, "--store", STORE, AWS_ENDPOINT_URL=proxy.url)
    assert proxy.stalled.wait(60)
    assert "removed 1 result" in cli("drop", STORE, "-M", 6).out
    proxy.resume()
    assert TAKEN in finish(driver, 2)
    assert bench.store.load(STORE).M.values.tolist() == [4]
    assert_not_recomputed(before, plain(STORE))


@pytest.mark.slow
def test_a_submit_that_stalls_in_its_last_commit_reports_no_success(proxy, processes):
    """No write is left to fail, yet the successor may have dropped the results that the driver would report."""
    status_writes = []

    def is_after_last_write(request):
        if request_for("PUT", "status/c")(request):
            status_writes.append(request)
            return False
        # The first write lays the store out, and the second commits the only task.
        return len(status_writes) == 2

    proxy.stall_at(is_after_last_write)
    study = write_study("'pipe', 'direct', 4")
    driver = processes.bench("submit", study, "--store", STORE, AWS_ENDPOINT_URL=proxy.url)
    assert proxy.stalled.wait(60)
    with Lease(open_files(STORE)):
        assert converged(STORE) == 1
    proxy.resume()
    assert f"Stopped: {TAKEN}" in finish(driver, 1)


def without_condition(reply):
    reply.body = re.sub(rb"<Condition>.*</Condition>", b"", reply.body)
    return reply


def without_body(reply):
    reply.body = b""
    return reply


def as_conflict(reply):
    return error_reply(409, "ConditionalRequestConflict")


@pytest.mark.parametrize("reworded", [without_condition, without_body, as_conflict])
def test_a_dead_driver_is_succeeded_however_the_server_words_a_refusal(proxy, proxied, monkeypatch, reworded):
    def answer(request):
        reply = proxy.forward(request)
        return reworded(reply) if reply.status == 412 else reply

    proxy.answer = answer
    leave_dead_driver(proxied)
    with Lease(proxied):
        proxied.put(CHUNK, b"new")
        monkeypatch.setattr(liveness, "STALE_SECONDS", 15)
        with pytest.raises(InputError, match="another submit is running"), Lease(proxied):
            pass
    assert contents(proxied) == {CHUNK: b"new", paths.ROOT: None, paths.HEARTBEAT: None}


def test_a_server_without_conditional_deletes_works(proxy, proxied):
    def answer(request):
        if request.method == "DELETE" and "if-match" in request.headers:
            return error_reply(501, "NotImplemented")
        return proxy.forward(request)

    proxy.answer = answer
    with Lease(proxied):
        proxied.put(CHUNK, b"new")
        proxied.remove("time")
    assert list(proxied.sizes("run")) == ["zarr.json"] and proxied.names() == ["run"]


@pytest.mark.parametrize("manner", ["ignores", "rejects"])
def test_a_server_without_conditional_writes_is_refused(proxy, proxied, manner):
    def answer(request):
        if request.method == "PUT" and request.headers.pop("if-match", None) and manner == "rejects":
            return error_reply(501, "NotImplemented")
        return proxy.forward(request)

    proxy.answer = answer
    with pytest.raises(InputError, match="conditional writes"), Lease(proxied):
        pass
    assert proxied.names() == []


def test_folder_markers_are_no_files(bucket):
    for marker in ("", "/", "/run/", "/run_$folder$"):
        s3fs.S3FileSystem().call_s3("put_object", Bucket="bucket", Key=PREFIX + marker, Body=b"")
        assert manifest.root(open_files(STORE)) is None
    for marker in ("/time/", "/time/c/"):
        s3fs.S3FileSystem().call_s3("put_object", Bucket="bucket", Key=PREFIX + marker, Body=b"")
    with pytest.raises(InputError, match="not a relaxbench store"):
        manifest.root(open_files(STORE))
    with Lease(files := open_files(STORE)):
        files.put("time/c/0", b"chunk")
        files.put("time/c.0", b"other")
        assert files.sizes("time") == {"c/0": 5, "c.0": 5}
        files.remove("time/c")
    assert files.names("time") == ["c.0"]
