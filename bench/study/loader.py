"""Find a study's file, read it in whatever encoding it was saved, and run it to get its `Study`.

The commands in `bench.cli` start here. Whatever goes wrong in the user's file becomes an `InputError` of one line,
which names the place.
"""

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

from bench.changes.sources import no_bytecode_files
from bench.errors import InputError, canonical, choose, describe
from bench.ownership import STUDY_MODULE, describe_with_location, is_own_file, is_own_module
from bench.study.duplicates import StudyWarning
from bench.study.study import Study
from bench.text import decode

_imported_by_last_study: set[str] = set()
"""The names of the user's modules that were imported while the last study's file ran."""


def bundled() -> dict[str, Path]:
    """Return the files of the studies that ship with the package, by name."""
    package = Path(__file__).parent.parent
    folder = package / "studies"
    if not folder.is_dir():  # In a checkout they lie beside the package, not in it.
        folder = package.parent / "studies"
    return {path.stem: path for path in sorted(folder.glob("[!_]*.py"))}


def summary(path: Path) -> str:
    """Return the first line of a study file's docstring, without running the file."""
    docstring = ast.get_docstring(ast.parse(path.read_bytes())) or ""
    return docstring.partition("\n")[0]


def locate(name: str) -> Path:
    """Return the file that a command's argument means: a path, or else the name of a bundled study."""
    path = Path(name).expanduser()
    if path.is_file():
        return path
    studies = bundled()
    stem = canonical(path.name).removesuffix(".py")
    is_bare_name = path.parent == Path() and not path.suffix
    if is_bare_name and stem in studies:
        return studies[stem]
    if path.is_dir():
        raise InputError(f"{name}: this is a folder; give a study's .py file")
    if not is_bare_name:
        hint = f", or name the bundled study: {stem}" if stem in studies else ""
        raise InputError(f"{name}: there is no such file; check the path{hint}")
    return studies[choose("study", name, studies)]  # `choose` refuses an unknown name, and suggests the closest.


def load(path: Path) -> Study:
    """Run a study's file, and return its variable `study`. The file can import the modules that lie beside it."""
    source = _read_source(path)
    file = path.resolve()
    filename = str(file)
    # Tracebacks and `duplicates` get the text from `linecache`, which could not decode every such file by itself.
    linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)

    _forget_last_studys_modules()
    modules_before = set(sys.modules)
    try:
        study = _run(source, file)
    except SyntaxError as error:
        raise InputError(_describe_syntax_error(error, path, filename)) from None
    except (Exception, SystemExit) as error:
        raise InputError(_describe_failure(error, path, filename)) from None
    finally:
        _imported_by_last_study.update(filter(is_own_module, sys.modules.keys() - modules_before))

    if not isinstance(study, Study):
        fault = "defines no `study`" if study is None else f"has a `study` of type {type(study).__name__}"
        raise InputError(f"{path}: the file {fault}; add: study = Study(problem=..., method=..., M=...)")
    study.source = source
    study.file = file
    return study


def _read_source(path: Path) -> str:
    """Return a file's text. A `# coding:` line is followed if it is valid, and otherwise `decode` guesses."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read the file ({error.strerror}); check its permissions") from None
    try:
        encoding, _ = tokenize.detect_encoding(io.BytesIO(content).readline)
        return decode(content, encoding)
    except SyntaxError:
        return decode(content)


def _forget_last_studys_modules() -> None:
    """Make the next study import the user's modules afresh, since they may have been edited."""
    for name in _imported_by_last_study:
        sys.modules.pop(name, None)
    _imported_by_last_study.clear()
    importlib.invalidate_caches()


def _run(source: str, file: Path) -> object:
    """Run the source of a study's file as the module `STUDY_MODULE`, and return its variable `study`, or None."""
    module = types.ModuleType(STUDY_MODULE)
    module.__file__ = str(file)
    sys.modules[STUDY_MODULE] = module
    sys.path.append(str(file.parent))  # It comes last, so that a file beside the study cannot shadow a library.
    with no_bytecode_files():
        # `submit` prints these warnings itself, from `study.warnings`.
        with warnings.catch_warnings(action="ignore", category=StudyWarning):
            exec(compile(source, str(file), "exec", dont_inherit=True), vars(module))
        study = vars(module).get("study")
        if isinstance(study, Study):
            # This calls the user's `where`, so that a failure in it is reported like any other in the file.
            _ = study.planned
    return study


def _describe_syntax_error(error: SyntaxError, path: Path, filename: str) -> str:
    """Describe a syntax error in the study's file, or in a module that it imports.

    `path` is the study's file as the user gave it, and `filename` is its absolute path, which Python reports.
    """
    faulty_file = path if error.filename in (filename, None) else error.filename
    if not error.text:
        return f"{faulty_file}: syntax error ({error.msg}); correct it"
    return f"{faulty_file}, line {error.lineno}: syntax error ({error.msg}) in: {error.text.strip()}; correct it"


def _describe_failure(error: BaseException, path: Path, filename: str) -> str:
    """Describe any other exception, starting with the line of the study's file that led to it."""
    frames = traceback.extract_tb(error.__traceback__)
    study_lines = [frame.lineno for frame in frames if frame.filename == filename]
    place = f"{path}, line {study_lines[-1]}" if study_lines else str(path)
    if isinstance(error, InputError):  # It has its own remedy.
        return f"{place}: {describe(error)}"

    # `describe_with_location` adds the innermost line of the user's code, and explains where a relative path starts.
    users_files = [frame.filename for frame in frames if is_own_file(frame.filename)]
    arose_in_study_file = bool(users_files) and users_files[-1] == filename
    if arose_in_study_file and not isinstance(error, FileNotFoundError):
        return f"{place}: {describe(error)}; correct the study"
    return f"{place}: {describe_with_location(error)}; correct the study"
