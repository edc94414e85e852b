"""The digests that stores of format 2 hold. They decide whether such a store's results still match a study.

What they compute must not change. A store's digests are replaced by today's the first time that they are found to
match. They differ from today's in three ways: they take bytecode as it is laid out, they follow the functions that
make built-ins, and they overlook what a subclass adds to a number, a text or an array.
"""

import bisect
import dis
import re
from types import CodeType, FunctionType

from bench.changes import bytecode, sources
from bench.changes.digests import Digester

_UNSEEN_READS = re.compile(
    r"memmap|subprocess|popen|sqlite|os\.(system|environ|getenv)|chdir|/dev/shm|[/'\"]\.(cache|config)\b|'file:|['\"]rb?\+"
)
"""Signs, in names and in quoted texts, of the ways to read a file that format 2 did not follow."""
_UNSEEN_NAMES = {"system", "environ", "getenv", "chdir"}


class Format2Digester(Digester):
    edition = "2"

    def __init__(self) -> None:
        super().__init__()
        self._overlooked = False

    @property
    def is_incomplete(self) -> bool:
        """Whether what was digested may depend on something of which format 2 kept no record."""
        modules = sources.reached(self.imports)[0].values()
        texts = [*self.packages, *self.imports, *(module.source.decode(errors="replace") for module in modules)]
        return self._overlooked or any(map(_UNSEEN_READS.search, texts))

    def _is_known_by_name(self, function: FunctionType) -> bool:
        return False

    def _is_more_than_its_value(self, value: object) -> bool:
        self._overlooked |= super()._is_more_than_its_value(value)
        return False

    def _note_text(self, text: str) -> None:
        self._overlooked |= bool(_UNSEEN_READS.search(f"'{text}'"))

    def _loaded(self, function: FunctionType) -> set[tuple[str, ...]]:
        chains = bytecode.loaded(function, without=bytecode.CLASS_CELL_LOAD)
        self._overlooked |= any(_UNSEEN_NAMES & set(chain) for chain in chains)
        self._overlooked |= chains != bytecode.loaded(function)
        return chains

    def _instructions(self, code: CodeType) -> list[tuple[object, ...]]:
        steps = bytecode.steps(code)
        offsets = [step.offset for step in steps]

        def place(offset: int) -> int:
            return bisect.bisect_left(offsets, offset)

        handlers = dis.Bytecode(code).exception_entries  # type: ignore[attr-defined]
        listing: list[tuple[object, ...]] = [
            bytecode.signature(code),
            tuple((place(entry.start), place(entry.end), place(entry.target)) for entry in handlers),
        ]
        for step in steps:
            if step.opcode in dis.hasjrel:
                listing.append((step.opname, place(step.argval)))
            elif step.opcode in dis.hasconst:
                listing.append((step.opname, code.co_consts[step.arg or 0]))
            else:
                listing.append((step.opname, step.argval))
        return listing


class RepeatedFormat2Digester(Format2Digester):
    """Format 2 gave a `functools.partial` another digest from the second time on, and a store may hold either."""

    def _no_attributes(self) -> dict[str, object] | None:
        return {}
