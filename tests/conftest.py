import signal
import sys
from types import SimpleNamespace

import pytest

from tests.processes import Processes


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
