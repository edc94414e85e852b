"""`submit --detach`: run the driver in the background, and return to the shell once it has started.

The process that the user started, the parent, runs the same command line again as a child, in a session of its own.
An environment variable tells the child that it is the one to do the work. The parent relays what the child prints,
so that the user still sees a refusal or the plan. Once the store is open, the child prints one last line, and sends
all further output to a log file. The parent ends when it sees that line, or when the child ends.
"""

import functools
import os
import subprocess
import sys
import tempfile

from bench.cli.terminal import ExitCode, say
from bench.cluster.process import new_session_options
from bench.store.files import CONTROL, Files, RemoteFiles

_CHILD_VARIABLE = "RELAXBENCH_DETACHED"
_LAST_LINE_PREFIX = "Running in the background"
"""How the child's last line to its parent begins."""


@functools.cache
def is_detached() -> bool:
    """Say whether this process is the child.

    The first call removes the variable from the environment, so that no process that this one starts inherits it.
    """
    return os.environ.pop(_CHILD_VARIABLE, None) is not None


def run_detached() -> int:
    """Be the parent: start the child, and relay its output until it has started or ended. Return the exit code."""
    child = subprocess.Popen(
        [sys.executable, *sys.orig_argv[1:]],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env={**os.environ, _CHILD_VARIABLE: "1", "PYTHONIOENCODING": "utf-8"},
        **new_session_options(),
    )
    assert child.stdout
    try:
        for raw_line in child.stdout:
            line = raw_line.decode(errors="replace").rstrip()
            say(line, error=line.startswith("error:"))
            if line.startswith(_LAST_LINE_PREFIX):
                return ExitCode.SUCCESS
    except KeyboardInterrupt:
        child.terminate()  # Ctrl-C does not reach the child's session
        raise
    return child.wait()


def switch_to_log(files: Files) -> None:
    """In the child, print the line that lets the parent end, and redirect all further output to the log."""
    if isinstance(files, RemoteFiles):
        log_descriptor, path = tempfile.mkstemp(".log", "relaxbench-")
    else:
        path = str(files.root / CONTROL / "driver.log")
        log_descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
    say(f"{_LAST_LINE_PREFIX} as process {os.getpid()}, logging to {path}. Follow it with: status {files.location}")
    stdout, stderr = 1, 2
    os.dup2(log_descriptor, stdout)
    os.dup2(log_descriptor, stderr)
