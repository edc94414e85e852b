"""Facts about this machine and the code on it."""

import functools
import hashlib
import platform
import socket
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata
from pathlib import Path, PurePosixPath

import psutil

_PACKAGES = ("relaxbench", "numpy", "scipy", "numba", "shapely", "dask", "distributed", "xarray", "zarr", "pyamg")


def _read(path: str) -> str:
    try:
        return Path(path).read_text()
    except OSError:
        return ""


def _group_limits() -> Iterator[str]:
    """Yield the memory limits of this process's control groups and of all above them, as SLURM nests them."""
    for line in ["0::/", "0:memory:/", *_read("/proc/self/cgroup").splitlines()]:
        _, controllers, group = line.split(":", 2)
        for folder in (PurePosixPath(group), *PurePosixPath(group).parents):
            if not controllers:
                yield from (_read(f"/sys/fs/cgroup{folder}".rstrip("/") + f"/memory.{n}") for n in ("max", "high"))
            elif "memory" in controllers.split(","):
                yield _read(f"/sys/fs/cgroup/memory{folder}".rstrip("/") + "/memory.limit_in_bytes")


def _process_limits() -> Iterator[int]:
    with suppress(ImportError, AttributeError):  # Windows has none
        import resource

        for kind in (resource.RLIMIT_RSS, resource.RLIMIT_AS):
            yield from (limit for limit in resource.getrlimit(kind) if limit > 0)


@functools.cache
def memory() -> int:
    """Return the bytes of memory here, within the limits of any container or batch job."""
    groups = (int(limit) for limit in _group_limits() if limit.strip().isdigit())
    return min([psutil.virtual_memory().total, *groups, *_process_limits()])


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


@functools.cache
def code() -> dict[str, str]:
    """Return what a worker must share with the driver for its numbers to count."""
    digest, root = hashlib.sha256(), Path(__file__).parent.parent
    for package in ("bench", "kernels"):
        for source in sorted((root / package).rglob("[!.]*.py"), key=Path.as_posix):
            if source.parent.name != "studies":
                digest.update(source.read_bytes().replace(b"\r\n", b"\n"))
    return {
        "relaxbench source": digest.hexdigest()[:12],
        "python": "{}.{}".format(*sys.version_info),
        **{package: metadata.version(package) for package in ("numba", "numpy", "scipy")},
    }
