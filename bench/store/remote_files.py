"""A store's files on any file system of fsspec. `s3_files` adds the stronger guarantees that S3 makes possible."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from bench.errors import InputError, describe
from bench.store.local_files import Files


@contextmanager
def as_os_errors() -> Iterator[None]:
    """Turn any failure into OSError. Each backend has its own exceptions for credentials and connections."""
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        raise OSError(describe(error)) from None


class RemoteFiles(Files):
    """The files at a URL. `options` go to fsspec, and `Files` describes the methods.

    There is no local `root`, and no staging folder. So `before_change` is called before writes as well as removals.
    """

    def __init__(self, location: str, **options: object) -> None:
        import fsspec

        self.location = location.rstrip("/")
        self.before_change = lambda: None
        try:
            # A cached listing would hide what other processes write.
            self._filesystem, self._path = fsspec.url_to_fs(self.location, use_listings_cache=False, **options)
        except (ImportError, ValueError) as error:
            raise InputError(f"{location}: {error}; give a folder, or an s3:// URL with s3fs installed") from None

    @property
    def address(self) -> str:
        return self.location

    def _path_of(self, key: str) -> str:
        return f"{self._path}/{key}"

    def get(self, key: str) -> bytes | None:
        with as_os_errors(), suppress(FileNotFoundError):
            return self._filesystem.cat_file(self._path_of(key))
        return None

    def names(self, folder: str = "") -> list[str]:
        with as_os_errors(), suppress(FileNotFoundError):
            paths = self._filesystem.ls(self._path_of(folder).rstrip("/"), detail=False)
            return [path.rstrip("/").rpartition("/")[2] for path in paths]
        return []

    def sizes(self, folder: str) -> dict[str, int]:
        top = self._path_of(folder)
        with as_os_errors(), suppress(FileNotFoundError):
            found = self._filesystem.find(top, detail=True)
            return {path[len(top) + 1 :]: details["size"] for path, details in found.items()}
        return {}

    def put(self, key: str, content: bytes, durable: bool = True) -> None:
        self.before_change()
        with as_os_errors():
            self._filesystem.pipe_file(self._path_of(key), content)

    def create(self, key: str, content: bytes) -> None:
        with as_os_errors():
            self._filesystem.pipe_file(self._path_of(key), content, mode="create")

    def remove(self, key: str) -> None:
        self.before_change()
        with as_os_errors():
            # The files go one by one, since fsspec's `rm` would read [ and * in the store's name as a pattern.
            for path in self._filesystem.find(self._path_of(key)):
                with suppress(FileNotFoundError):
                    self._filesystem.rm_file(path)

    def stage(self, folder: str | None) -> None:
        """Do nothing, since files are written straight to their places."""

    def check_writable(self) -> None:
        """Do nothing. Only a write can tell, and the first one is that which takes the lease."""
