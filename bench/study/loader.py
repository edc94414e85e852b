"""Find a study's file, read it however it was saved, and run it."""

import ast
import importlib
import io
import linecache
import sys
import tokenize
import traceback
import types
import warnings
from pathlib import Path

from bench.errors import InputError, canonical, choose, describe
from bench.ownership import STUDY_MODULE, is_local, is_own_file, located
from bench.study.duplicates import StudyWarning
from bench.study.study import Study
from bench.text import decode

_helpers: set[str] = set()


def bundled() -> dict[str, Path]:
    """Return the studies that ship with the package. In a checkout they sit beside it."""
    package = Path(__file__).parent.parent
    folder = package / "studies" if (package / "studies").is_dir() else package.parent / "studies"
    return {path.stem: path for path in sorted(folder.glob("[!_]*.py"))}


def summary(path: Path) -> str:
    return (ast.get_docstring(ast.parse(path.read_bytes())) or "").partition("\n")[0]


def locate(name: str) -> Path:
    path = Path(name).expanduser()
    if path.is_file():
        return path
    studies, stem = bundled(), canonical(path.name).removesuffix(".py")
    if stem in studies and path.parent == Path() and not path.suffix:
        return studies[stem]
    if path.is_dir():
        raise InputError(f"{name}: this is a folder; give a study's .py file")
    if path.suffix or path.parent != Path():
        hint = f", or name the bundled study: {stem}" if stem in studies else ""
        raise InputError(f"{name}: there is no such file; check the path{hint}")
    return studies[choose("study", name, studies)]


def _source(content: bytes) -> str:
    try:
        return decode(content, tokenize.detect_encoding(io.BytesIO(content).readline)[0])
    except SyntaxError:
        return decode(content)


def _forget_helpers() -> None:
    """Let a study that is loaded again import its modules afresh: they may have been edited."""
    for name in _helpers:
        sys.modules.pop(name, None)
    _helpers.clear()
    importlib.invalidate_caches()


def load(path: Path) -> Study:
    """Run a study file. Modules beside it can be imported."""
    try:
        source = _source(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot read the file ({error.strerror}); check its permissions") from None
    filename = str(path.resolve())
    linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)
    _forget_helpers()
    known = set(sys.modules)
    module = sys.modules[STUDY_MODULE] = types.ModuleType(STUDY_MODULE)
    module.__file__ = filename
    sys.path.append(str(path.resolve().parent))  # last, so that a file beside it cannot shadow a library
    sys.dont_write_bytecode, writing = True, sys.dont_write_bytecode  # a cached helper can hide a quick edit
    try:
        with warnings.catch_warnings(action="ignore", category=StudyWarning):  # submit gives them
            exec(compile(source, filename, "exec", dont_inherit=True), vars(module))
        study = vars(module).get("study")
        if isinstance(study, Study):
            _ = study.planned
    except SyntaxError as error:
        place = path if error.filename in (filename, None) else error.filename
        line, text = (f", line {error.lineno}", f" in: {error.text.strip()}") if error.text else ("", "")
        raise InputError(f"{place}{line}: syntax error ({error.msg}){text}; correct it") from None
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == filename]
        place = f"{path}, line {lines[-1]}" if lines else str(path)
        remedy = "" if isinstance(error, InputError) else "; correct the study"
        own = [frame.filename for frame in traceback.extract_tb(error.__traceback__) if is_own_file(frame.filename)]
        elsewhere = remedy and (own[-1:] != [filename] or isinstance(error, FileNotFoundError))
        raise InputError(f"{place}: {located(error) if elsewhere else describe(error)}{remedy}") from None
    finally:
        sys.dont_write_bytecode = writing
        _helpers.update(filter(is_local, sys.modules.keys() - known))
    if not isinstance(study, Study):
        found = "defines no `study`" if study is None else f"has a `study` of type {type(study).__name__}"
        raise InputError(f"{path}: the file {found}; add: study = Study(problem=..., method=..., M=...)")
    study.source, study.file = source, path.resolve()
    return study
