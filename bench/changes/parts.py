"""The names of the parts of a definition, and the types that hold definitions.

The package's docstring shows a definition. Stores hold every text in this file, so none may change. The few that
`bench.store` needs too, such as `BUILT_IN` and `UNTRACKED`, are in `bench.schema`.
"""

from enum import StrEnum

from bench.schema import UNTRACKED, is_dependency

Key = tuple[str, str]
"""Identifies a problem or a method: its kind, which is the word "problem" or "method", and its label."""
Parts = dict[str, str]
"""Digests by the names of parts: a whole definition, or some of one."""
StoredDefinitions = dict[str, dict[str, Parts]]
"""A store's attribute "definitions": all its definitions, by kind and then by label."""

EDITION = "digests"
"""The part whose value says which edition computed the digests of the other parts."""
EARLIER_READS = "earlier reads"
"""The part that marks results whose release could not track all that their code may read. Its digest is UNRECORDED."""

ABSENT = "absent"
"""Stands for the digest of a dependency that does not exist or cannot be read. Its later appearance is a change."""
UNRECORDED = "not recorded"
"""Stands for the digest of something on which stored results may depend, and of which their run kept no record."""
ON_WORKERS = "on the workers"
"""Stands for the digest of a dependency that the workers have and the driver lacks, so that it cannot be checked."""


class DependencyKind(StrEnum):
    """The first word in the name of a part that is an external dependency, such as "file k.txt".

    `bench.schema.is_dependency` must know each of these words.
    """

    MODULE = "module"
    """A module of the user's that a function imports when it is called, by its dotted name."""
    FILE = "file"
    """A file that tasks read, by its path."""
    FOLDER = "folder"
    """The names with one suffix in a folder that tasks list, as in "folder runs *.txt"."""
    INPUT = "input"
    """A file or a folder that the study lists in `inputs`."""
    PACKAGE = "package"
    """An installed package, by its top-level name."""
    VARIABLE = "variable"
    """An environment variable."""

    def part(self, name: str) -> str:
        """Return the name of the part for a dependency of this kind."""
        return f"{self} {name}"

    def matches(self, part: str) -> bool:
        """Say whether a part is a dependency of this kind."""
        return part.startswith(f"{self} ")


def dependency_name(part: str) -> str:
    """Return what follows the kind in the name of a dependency's part: "k.txt" for "file k.txt"."""
    return part.partition(" ")[2]


def untracked_part(action: str) -> str:
    """Return the name of a part which records that tasks do something that cannot be tracked. Its digest is "".

    `action` completes the sentence "a task ...", as "uses the network" does.
    """
    return UNTRACKED + action


def own_parts(definition: Parts) -> Parts:
    """Return a definition without its external dependencies."""
    return {part: digest for part, digest in definition.items() if not is_dependency(part)}


def dependency_parts(definition: Parts) -> Parts:
    """Return only the external dependencies of a definition."""
    return {part: digest for part, digest in definition.items() if is_dependency(part)}


def only_warns(part: str, stored_digest: str) -> bool:
    """Say whether a change in a stored dependency gives only a warning, and keeps the results until `--update`."""
    return (
        DependencyKind.PACKAGE.matches(part)
        or DependencyKind.VARIABLE.matches(part)
        or part.startswith(UNTRACKED)
        or stored_digest == UNRECORDED
    )
