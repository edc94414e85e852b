import signal
import sys
from types import SimpleNamespace

import pytest

from tests.processes import Processes, free_port, listening, wait_for


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def cli(here, monkeypatch, capfd):
    """Run a command in this process, which spares each test the imports."""
    from bench.cli import main

    def run(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["relaxbench", *map(str, arguments)])
        monkeypatch.setattr(sys, "path", list(sys.path))
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        capfd.readouterr()
        try:
            with pytest.raises(SystemExit) as ending:
                main()
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        out, err = capfd.readouterr()
        assert (ending.value.code or 0) == code, out + err
        assert "Traceback" not in out + err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def processes(here):
    started = Processes(here)
    yield started
    started.end()


@pytest.fixture
def s3(processes, monkeypatch):
    """An empty bucket on a mock of S3, on loopback."""
    import s3fs

    port = free_port()
    settings = {"ENDPOINT_URL": f"http://127.0.0.1:{port}", "ACCESS_KEY_ID": "dummy", "SECRET_ACCESS_KEY": "dummy"}
    for name, value in (settings | {"DEFAULT_REGION": "us-east-1", "EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    processes.start(sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", port)
    wait_for(lambda: listening(port))
    s3fs.S3FileSystem.clear_instance_cache()
    s3fs.S3FileSystem().mkdir("bucket")
    return "s3://bucket"
