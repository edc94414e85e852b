"""Check, before a run, that the disk can hold a study's variables.

Each variable is a folder, and users name their own quantities. A disk that ignores letter case cannot keep `Q` and
`q` apart, and Windows reserves some names for devices.
"""

import re
import sys
from collections import defaultdict

from bench.errors import InputError
from bench.schema import RESERVED
from bench.store.files import Files, RemoteFiles
from bench.store.paths import CONTROL
from bench.store.table import Table

_WINDOWS_DEVICES = r"con|prn|aux|nul|com\d|lpt\d"


def _ignores_case(files: Files) -> bool:
    """Say whether the store's disk ignores letter case, without writing to it.

    The test takes the innermost existing folder with letters in its name, in the store or above it, and asks whether
    that name in the opposite case leads to the same folder.
    """
    if isinstance(files, RemoteFiles):
        return False
    for path in (files.root / CONTROL, files.root, *files.root.absolute().parents):
        if path.exists() and path.name.swapcase() != path.name:
            swapped = path.with_name(path.name.swapcase())
            return swapped.exists() and swapped.samefile(path)
    return False


def _refuse_device_names(files: Files, table: Table) -> None:
    for name in table.quantities:
        if re.fullmatch(_WINDOWS_DEVICES, name, re.IGNORECASE):
            raise InputError(f'{files.location}: Windows allows no folder named "{name}"; rename that quantity')


def _case_clashes(table: Table) -> list[str]:
    """Return a phrase such as '"Q" and "q"' for each set of names that differ only in letter case."""
    spellings = defaultdict(set)
    for name in (*RESERVED, *table.quantities, *table.coordinates):
        spellings[name.casefold()].add(name)
    clashes = []
    for names in spellings.values():
        if len(names) > 1:
            clashes.append(" and ".join(f'"{name}"' for name in sorted(names)))
    return clashes


def check(files: Files, table: Table) -> list[str]:
    """Refuse names that this disk cannot hold. Return a warning, in a list, if only other disks could not."""
    if sys.platform == "win32" and not isinstance(files, RemoteFiles):
        _refuse_device_names(files, table)
    clashes = _case_clashes(table)
    if not clashes:
        return []
    text = f"the variables {'; '.join(clashes)} differ only in letter case"
    if _ignores_case(files):
        raise InputError(f"{files.location}: {text}, which this disk ignores; rename the quantity")
    return [f"{text}, so this store cannot be copied to a disk that ignores case, as on macOS and Windows"]
