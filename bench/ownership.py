"""Tell the user's own code from that of Python, of installed packages, and of relaxbench.

"Own" always means the user's own: a study file, or a module beside it. Such code is digested to notice changes
(`bench.changes`), is sent to the workers (`bench.cluster`), and is what an error message should point at.
"""

import os
import re
import sys
import sysconfig
import traceback
from pathlib import Path

from bench.errors import InputError, describe

STUDY_MODULE = "__study__"
"""The `__name__` under which a study file is run."""

_RELAXBENCH_PACKAGES = ("bench", "kernels")
_RELAXBENCH_FOLDERS = [str(Path(__file__).parents[1] / package) + os.sep for package in _RELAXBENCH_PACKAGES]
_PYTHON_FOLDERS = {sysconfig.get_path(kind) for kind in ("stdlib", "platstdlib", "purelib", "platlib")}
_LIBRARY_PREFIXES = ("<frozen", *_PYTHON_FOLDERS, *_RELAXBENCH_FOLDERS)
"""How the file names begin of code that is not the user's."""
_INSTALLATION_FOLDERS = frozenset({"site-packages", "dist-packages"})
"""A file below a folder of such a name is an installed package's, wherever that folder lies."""
_FILELESS_ORIGINS = ("built-in", "frozen")
"""What a module's spec gives as its origin if the module is compiled into Python."""
_LOCATION = r", line \d+, in "
"""The pattern that shows that `describe_with_location` has already added a place to a message."""


def is_own_file(file: object) -> bool:
    """Say whether a file name is that of one of the user's files. Anything but a string, such as None, is not."""
    if not isinstance(file, str) or file in _FILELESS_ORIGINS or file.startswith(_LIBRARY_PREFIXES):
        return False
    return _INSTALLATION_FOLDERS.isdisjoint(Path(file).parts)


def is_own(name: str, file: object) -> bool:
    """Say whether the module `name`, which lies in the file or folder `file`, is the user's. It need not be loaded."""
    top_package = name.partition(".")[0]
    return top_package not in _RELAXBENCH_PACKAGES and is_own_file(file)


def is_own_module(name: str | None) -> bool:
    """Say whether a module is the user's, given only its name, such as a function's `__module__`.

    A name that belongs to no loaded module counts as the user's: a library's code would have been imported.
    """
    if name is None or name not in sys.modules or name in ("__main__", STUDY_MODULE):
        return True
    members = getattr(sys.modules[name], "__dict__", {})
    # A namespace package has no file, but only folders.
    place = members.get("__file__") or next(iter(members.get("__path__", ())), None)
    return is_own(name, place)


def _relative_path_hint(error: BaseException, source: str) -> str:
    """If the error is that a relative path was not found, return a clause on where such a path starts; else "".

    `source` is the user's file that named the path. A common mistake is to expect the path to start beside it.
    """
    if not isinstance(error, FileNotFoundError):
        return ""
    name = str(error.filename or str(error).removesuffix(" not found."))  # NumPy gives the name only in its text
    if os.path.isabs(name):
        return ""
    hint = f"; the path {name} starts at the working folder, {os.getcwd()}"
    if os.path.exists(os.path.join(os.path.dirname(source), name)):
        hint += f', but the file lies beside {Path(source).name}: write Path(__file__).parent / "{name}"'
    return hint


def describe_with_location(error: BaseException) -> str:
    """Describe an exception in one line, with the innermost line of the user's own code that led to it.

    If its traceback has no such line, the exceptions that caused it are searched in turn.
    """
    text = describe(error)
    if isinstance(error, InputError) and re.search(_LOCATION, text):
        return text
    cause: BaseException | None = error
    while cause is not None:
        frames = list(traceback.walk_tb(cause.__traceback__))
        for frame, line in reversed(frames):
            file = frame.f_code.co_filename
            # Libraries' Cython code and generated code have no absolute file name, so they look like the user's.
            if is_own_file(file) and not file.endswith((".pyx", "<string>")):
                place = f"{Path(file).name}, line {line}, in {frame.f_code.co_name}"
                return f"{text} ({place}){_relative_path_hint(error, file)}"
        cause = cause.__cause__ or cause.__context__
    return text
