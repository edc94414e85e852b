"""Each variable is a folder, so some names cannot stand on some disks."""

import re
import sys
from collections import defaultdict
from pathlib import Path

from bench.errors import InputError
from bench.schema import RESERVED
from bench.store.files import CONTROL, Files, RemoteFiles
from bench.store.table import Table


def _ignores_case(files: Files) -> bool:
    """Look for something that is there under the other case: in the store if it has begun, or else around it."""
    if isinstance(files, RemoteFiles):
        return False
    places = (files.root / CONTROL, files.root, *files.root.absolute().parents)
    known: Path | None = next((p for p in places if p.exists() and p.name.swapcase() != p.name), None)
    if known is None:
        return False
    other = known.with_name(known.name.swapcase())
    return other.exists() and other.samefile(known)


def check(files: Files, table: Table) -> list[str]:
    """Refuse names that this disk cannot keep apart, and return a warning if another could not."""
    spellings = defaultdict(set)
    for name in (*RESERVED, *table.quantities, *table.coordinates):
        spellings[name.casefold()].add(name)
    for name in table.quantities if sys.platform == "win32" and not isinstance(files, RemoteFiles) else ():
        if re.fullmatch(r"con|prn|aux|nul|com\d|lpt\d", name, re.IGNORECASE):
            raise InputError(f'{files.location}: Windows allows no folder named "{name}"; rename that quantity')
    clashes = [" and ".join(f'"{name}"' for name in sorted(names)) for names in spellings.values() if len(names) > 1]
    if not clashes:
        return []
    text = f"the variables {'; '.join(clashes)} differ only in letter case"
    if _ignores_case(files):
        raise InputError(f"{files.location}: {text}, which this disk ignores; rename the quantity")
    return [f"{text}, so this store cannot be copied to a disk that ignores case, as on macOS and Windows"]
