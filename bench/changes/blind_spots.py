"""Warnings of what a study's tasks depend on, but whose changes cannot be noticed."""

from collections import defaultdict

from bench.changes.definitions import Definitions, Key, Stored
from bench.schema import UNTRACKED

_MOST_NAMED = 3


def _named(keys: list[Key]) -> str:
    named = ", ".join(f'the {kind} "{label}"' for kind, label in keys[:_MOST_NAMED])
    if len(keys) > _MOST_NAMED:
        named += f" and {len(keys) - _MOST_NAMED:,} more"
    return named


def blind_spots(definitions: Definitions, stored: Stored, declares_inputs: bool) -> list[str]:
    """A study that declares its inputs has answered for what cannot be followed, and is not told of it again."""
    warnings = []
    by_action: dict[str, list[Key]] = defaultdict(list)
    for kind, label in definitions.own:
        parts = stored[kind].get(label, {})
        if unseen := definitions.dependencies.uncheckable(parts):
            warnings.append(
                f'the {kind} "{label}" read the {", ".join(sorted(unseen))}, which only the workers have; '
                "if that has changed, use --rerun, or list a copy on this machine in inputs=[...]"
            )
        for part in parts:
            if part.startswith(UNTRACKED) and not declares_inputs:
                by_action[part.removeprefix(UNTRACKED)].append((kind, label))
    for action, keys in sorted(by_action.items()):
        warnings.append(
            f"{_named(keys)}: a task {action}, and submit cannot follow all that it reads in this way; list those "
            "files and folders in Study(..., inputs=[...]), or give inputs=[] and use --rerun after a change"
        )
    return warnings
