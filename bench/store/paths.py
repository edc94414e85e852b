"""The fixed names of files within a store. The docstring of `bench.store` draws where they lie."""

from bench.schema import INTEGRITY

METADATA = "zarr.json"
"""The file in which Zarr describes a group or an array, in the folder of that group or array."""
ROOT = METADATA
"""The root metadata. They include those of every array, so they alone decide what the store holds."""
SPARE_ROOT = f"{INTEGRITY}/root.json"
"""A copy of the root metadata, for when those are lost."""

CONTROL = "run"
"""The folder for all that is no part of the data: the lease, checkpoints, withdrawn results and unfinished files."""
MARKER = f"{CONTROL}/{METADATA}"
"""Makes that folder a Zarr group. It is written before any data, so it also identifies a store that is half created."""
HEARTBEAT_NAME = "driver.json"
HEARTBEAT = f"{CONTROL}/{HEARTBEAT_NAME}"
"""Says which driver holds the lease."""
CANCEL = f"{CONTROL}/cancel"
"""Holds the token of a driver that is asked to stop."""
CHECKPOINTS = f"{CONTROL}/checkpoints"

# These begin the names of entries in the folder CONTROL.
CLAIM_PREFIX = "after-"
STAGING_PREFIX = "staging-"
WITHDRAWN_PREFIX = "withdrawn-"

PARTIAL_SUFFIX = ".partial"
"""Ends the name of a file that has not yet been moved into place."""
