"""Facts about this machine and the software on it: memory, processor, names and versions.

They limit the size of a study, are stored beside its results, and tell whether a worker matches the driver.
"""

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

_RECORDED_PACKAGES = (
    "relaxbench",
    "numpy",
    "scipy",
    "numba",
    "shapely",
    "dask",
    "distributed",
    "xarray",
    "zarr",
    "pyamg",
)
"""The packages whose versions a store records."""
_NUMERICAL_PACKAGES = ("numba", "numpy", "scipy")
"""The packages of which a worker must have the same versions as the driver."""
_ROOT_CGROUPS = ("0::/", "0:memory:/")
"""The root control groups of cgroup v2 and v1, written as lines of /proc/self/cgroup: "id:controllers:path"."""


def _read_or_empty(path: str) -> str:
    """Return the text of a system file, or "" on a system that lacks it."""
    try:
        return Path(path).read_text()
    except OSError:
        return ""


def _cgroup_limit_files() -> Iterator[str]:
    """Yield the files that may hold a memory limit set by one of Linux's control groups (cgroups).

    The limit of a group binds all the groups below it. SLURM, for one, nests a step inside a job. So the groups of
    this process are followed up to the root.
    """
    for line in [*_ROOT_CGROUPS, *_read_or_empty("/proc/self/cgroup").splitlines()]:
        _, controllers, group = line.split(":", 2)
        path = PurePosixPath(group)
        for ancestor in (path, *path.parents):
            if not controllers:  # cgroup v2 has one tree for all controllers
                folder = f"/sys/fs/cgroup{ancestor}".rstrip("/")
                yield f"{folder}/memory.max"
                yield f"{folder}/memory.high"
            elif "memory" in controllers.split(","):
                folder = f"/sys/fs/cgroup/memory{ancestor}".rstrip("/")
                yield f"{folder}/memory.limit_in_bytes"


def _cgroup_limits() -> Iterator[int]:
    """Yield the memory limits, in bytes, that a container or a batch job sets through control groups."""
    for path in _cgroup_limit_files():
        text = _read_or_empty(path).strip()
        if text.isdigit():  # a group without a limit may say "max"
            yield int(text)


def _process_limits() -> Iterator[int]:
    """Yield the limits, in bytes, on this process's resident memory and address space, as `ulimit` sets them."""
    with suppress(ImportError, AttributeError):  # Windows has no such limits
        import resource

        for kind in (resource.RLIMIT_RSS, resource.RLIMIT_AS):
            for limit in resource.getrlimit(kind):
                if limit > 0:  # Linux gives -1 for no limit
                    yield limit


@functools.cache
def memory() -> int:
    """Return the bytes of memory here, within the limits of any container or batch job."""
    return min([psutil.virtual_memory().total, *_cgroup_limits(), *_process_limits()])


@functools.cache
def cpu() -> str:
    """Return the processor's model, or failing that its architecture."""
    for line in _read_or_empty("/proc/cpuinfo").splitlines():
        if "model name" in line:
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def host() -> str:
    return socket.gethostname()


def identity() -> str:
    """Return a name for the physical machine. Containers on one machine share it, unlike their host names."""
    return _read_or_empty("/proc/sys/kernel/random/boot_id").strip() or host()


def versions() -> dict[str, str]:
    """Return the versions of Python and of those `_RECORDED_PACKAGES` that are installed."""
    found = {"python": platform.python_version()}
    for package in _RECORDED_PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def _source_digest() -> str:
    """Hash the source of relaxbench, without the bundled studies. The result is the same on every system."""
    digest = hashlib.sha256()
    root = Path(__file__).parent.parent
    for package in ("bench", "kernels"):
        for source in sorted((root / package).rglob("[!.]*.py"), key=Path.as_posix):
            if source.parent.name != "studies":
                digest.update(source.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


@functools.cache
def required_versions() -> dict[str, str]:
    """Return the versions that must be equal on a worker and on the driver, or the worker is given no tasks."""
    return {
        "relaxbench source": _source_digest(),
        "python": "{}.{}".format(*sys.version_info),
        **{package: metadata.version(package) for package in _NUMERICAL_PACKAGES},
    }
