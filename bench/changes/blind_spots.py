"""Warn of what a study's tasks depend on, but whose changes cannot be noticed.

There are two such blind spots, and both are recorded in the stored definitions: a dependency that only the workers
have, and an action that cannot be tracked, such as starting another process.
"""

from collections import defaultdict

from bench.changes.definitions import Definitions
from bench.changes.parts import ON_WORKERS, Key, StoredDefinitions
from bench.schema import UNTRACKED

_MOST_NAMED = 3
"""A warning names this many problems and methods, and counts the rest."""


def _name_some(keys: list[Key]) -> str:
    text = ", ".join(f'the {kind} "{label}"' for kind, label in keys[:_MOST_NAMED])
    if len(keys) > _MOST_NAMED:
        text += f" and {len(keys) - _MOST_NAMED:,} more"
    return text


def _worker_only_warnings(keys: list[Key], stored: StoredDefinitions) -> list[str]:
    """Return a warning for each problem or method that has read something which only the workers have."""
    warnings = []
    for kind, label in keys:
        definition = stored[kind].get(label, {})
        on_workers = sorted(part for part, digest in definition.items() if digest == ON_WORKERS)
        if on_workers:
            warnings.append(
                f'the {kind} "{label}" read the {", ".join(on_workers)}, which only the workers have; '
                "if that has changed, use --rerun, or list a copy on this machine in inputs=[...]"
            )
    return warnings


def _untracked_warnings(keys: list[Key], stored: StoredDefinitions) -> list[str]:
    """Return a warning for each action that cannot be tracked, naming the problems and methods that take it."""
    keys_by_action: dict[str, list[Key]] = defaultdict(list)
    for kind, label in keys:
        for part in stored[kind].get(label, {}):
            if part.startswith(UNTRACKED):
                keys_by_action[part.removeprefix(UNTRACKED)].append((kind, label))
    return [
        f"{_name_some(affected)}: a task {action}, and submit cannot follow all that it reads in this way; list those "
        "files and folders in Study(..., inputs=[...]), or give inputs=[] and use --rerun after a change"
        for action, affected in sorted(keys_by_action.items())
    ]


def blind_spots(definitions: Definitions, stored: StoredDefinitions, declares_inputs: bool) -> list[str]:
    """Return the warnings for the user's own problems and methods in a study.

    A study that declares `inputs`, even an empty list, has said what its untracked actions read. It gets no warning
    about those.
    """
    warnings = _worker_only_warnings(definitions.own, stored)
    if not declares_inputs:
        warnings += _untracked_warnings(definitions.own, stored)
    return warnings
