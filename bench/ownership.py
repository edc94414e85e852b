"""Tell the user's own code from that of Python, of installed packages, and of this one."""

import os
import re
import sys
import sysconfig
import traceback
from pathlib import Path
from typing import Any

from bench.errors import InputError, describe

STUDY_MODULE = "__study__"
_INSTALLED = tuple({sysconfig.get_path(kind) for kind in ("stdlib", "platstdlib", "purelib", "platlib")})
_OURS = tuple(str(Path(__file__).parents[1] / package) + os.sep for package in ("bench", "kernels"))


def is_own_file(file: Any) -> bool:
    if not isinstance(file, str) or file in ("built-in", "frozen") or file.startswith(("<frozen", *_INSTALLED, *_OURS)):
        return False
    return not {"site-packages", "dist-packages"} & set(Path(file).parts)


def is_own(name: str, file: Any) -> bool:
    return name.partition(".")[0] not in ("bench", "kernels") and is_own_file(file)


def is_local(name: str | None) -> bool:
    """Say whether a module is the user's own."""
    if name is None or name not in sys.modules or name in ("__main__", STUDY_MODULE):
        return True
    members = getattr(sys.modules[name], "__dict__", {})
    return is_own(name, members.get("__file__") or next(iter(members.get("__path__", ())), None))


def _about_path(error: BaseException, source: str) -> str:
    """Explain a relative path that was meant to start beside the file that names it."""
    if not isinstance(error, FileNotFoundError):
        return ""
    name = str(error.filename or str(error).removesuffix(" not found."))  # NumPy gives only a text
    if os.path.isabs(name):
        return ""
    text = f"; the path {name} starts at the working folder, {os.getcwd()}"
    if os.path.exists(os.path.join(os.path.dirname(source), name)):
        text += f', but the file lies beside {Path(source).name}: write Path(__file__).parent / "{name}"'
    return text


def located(error: BaseException) -> str:
    """Describe an exception, with the last line of the user's own that led to it."""
    cause: BaseException | None = error
    text = describe(error)
    if isinstance(error, InputError) and re.search(r", line \d+, in ", text):
        return text
    while cause is not None:
        for frame, line in reversed(list(traceback.walk_tb(cause.__traceback__))):
            file = frame.f_code.co_filename
            if is_own_file(file) and not file.endswith((".pyx", "<string>")):
                return f"{text} ({Path(file).name}, line {line}, in {frame.f_code.co_name}){_about_path(error, file)}"
        cause = cause.__cause__ or cause.__context__
    return text
