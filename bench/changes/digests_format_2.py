"""Edition 2 of the digests, which stores of format 2 hold. What it computes must not change.

`definitions` uses it to decide whether such a store's results still match a study. The first time that they do, the
stored digests are replaced by those of the current edition.

Edition 2 differs from `digests.Digester` in these ways:

- It takes the bytecode as it is laid out, so wrapping a line may change a digest.
- It follows the closures of the functions that make built-ins, instead of counting them by name.
- It overlooks what a subclass adds to a number, a text or an array.
- It overlooks a closure's variable that a class body reads, on Python 3.12 and later.
- It has two possible digests for a `functools.partial`.
"""

import bisect
import dis
import re
from types import CodeType, FunctionType

from bench.changes import bytecode, sources
from bench.changes.digests import Digester

_UNTRACKED_READ_SIGNS = re.compile(
    r"memmap|subprocess|popen|sqlite|os\.(system|environ|getenv)|chdir|/dev/shm|[/'\"]\.(cache|config)\b|'file:|['\"]rb?\+"
)
"""Signs, in names and in quoted strings, of the ways to read data that the tracker of format 2 did not see.

They are memory maps, other processes, SQLite, the environment, a change of the working folder, shared memory, the
folders .cache and .config, "file:" URIs, and the modes "r+" and "rb+".
"""
_UNTRACKED_OS_NAMES = {"system", "environ", "getenv", "chdir"}
"""The members of `os` among those signs. In bytecode they stand apart from the name of their module."""


class Format2Digester(Digester):
    """Computes edition 2, and notes whether that edition may have missed something that the value depends on."""

    edition = "2"

    def __init__(self) -> None:
        super().__init__()
        self._has_overlooked = False

    @property
    def is_incomplete(self) -> bool:
        """Whether what was digested may depend on something of which format 2 kept no record."""
        imported_modules = sources.reachable_modules(self.imports).own.values()
        imported_sources = [module.source.decode(errors="replace") for module in imported_modules]
        texts = [*self.packages, *self.imports, *imported_sources]
        return self._has_overlooked or any(_UNTRACKED_READ_SIGNS.search(text) for text in texts)

    def _note_text(self, text: str) -> None:
        # The quotes let one pattern serve both for strings and for source code.
        if _UNTRACKED_READ_SIGNS.search(f"'{text}'"):
            self._has_overlooked = True

    def _listing(self, code: CodeType) -> bytecode.Listing:
        """Return the signature, the exception table, and then (name, argument) for each instruction in its order."""
        instructions = bytecode.instructions(code)
        offsets = [instruction.offset for instruction in instructions]

        def position(offset: int) -> int:
            """Return the index of the first instruction at or after a byte offset. Padding does not affect it."""
            return bisect.bisect_left(offsets, offset)

        handlers = tuple(
            (position(entry.start), position(entry.end), position(entry.target))
            for entry in bytecode.exception_table(code)
        )
        listing: bytecode.Listing = [bytecode.signature(code), handlers]
        for instruction in instructions:
            if instruction.opcode in dis.hasjrel:
                listing.append((instruction.opname, position(instruction.argval)))
            elif instruction.opcode in dis.hasconst:
                listing.append((instruction.opname, bytecode.constant(code, instruction)))
            else:
                listing.append((instruction.opname, instruction.argval))
        return listing

    def _loaded_names(self, function: FunctionType) -> set[bytecode.NameChain]:
        chains = bytecode.loaded_names(function, ignored_opname=bytecode.CLASS_CELL_LOAD)
        uses_untracked_name = any(_UNTRACKED_OS_NAMES.intersection(chain) for chain in chains)
        if uses_untracked_name or chains != bytecode.loaded_names(function):
            self._has_overlooked = True
        return chains

    def _is_custom_subclass(self, value: object) -> bool:
        if super()._is_custom_subclass(value):
            self._has_overlooked = True
        return False

    def _is_built_in_factory(self, function: FunctionType) -> bool:
        return False


class RepeatedFormat2Digester(Format2Digester):
    """Computes the digest that edition 2 gave a `functools.partial` from the second time on.

    The first digest made Python create the partial's empty dict of attributes, which then counted. A store may hold
    either digest.
    """

    def _empty_partial_attributes(self) -> dict[str, object] | None:
        return {}
