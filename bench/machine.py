"""Facts about this machine and the code on it."""

import functools
import hashlib
import platform
import socket
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import psutil

_PACKAGES = ("relaxbench", "numpy", "scipy", "numba", "shapely", "dask", "distributed", "xarray", "zarr", "pyamg")


def _read(path: str) -> str:
    try:
        return Path(path).read_text()
    except OSError:
        return ""


@functools.cache
def memory() -> int:
    """Return the bytes of memory here, within any container's limit."""
    limits = map(_read, ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"))
    return min([psutil.virtual_memory().total, *(int(limit) for limit in limits if limit.strip().isdigit())])


@functools.cache
def cpu() -> str:
    models = (line.partition(":")[2].strip() for line in _read("/proc/cpuinfo").splitlines() if "model name" in line)
    return next(models, platform.processor() or platform.machine())


def host() -> str:
    return socket.gethostname()


def identity() -> str:
    """Return a name that containers on one machine share, unlike their host names."""
    return _read("/proc/sys/kernel/random/boot_id").strip() or host()


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def code() -> dict[str, str]:
    """Return what a worker must share with the driver for its numbers to count."""
    digest, root = hashlib.sha256(), Path(__file__).parent.parent
    for package in ("bench", "kernels"):
        for source in sorted((root / package).rglob("*.py")):
            if source.parent.name != "studies":
                digest.update(source.read_bytes().replace(b"\r\n", b"\n"))
    return {
        "relaxbench source": digest.hexdigest()[:12],
        "python": "{}.{}".format(*sys.version_info),
        **{package: metadata.version(package) for package in ("numba", "numpy", "scipy")},
    }
