"""Names for Dask's objects in annotations.

They are `Any` because most of Dask's methods are untyped, and return either a value or a coroutine, depending on
how the client was made.
"""

from typing import Any, TypeAlias

DaskClient: TypeAlias = Any
"""A `distributed.Client`."""
DaskFuture: TypeAlias = Any
"""A `distributed.Future`."""
DaskScheduler: TypeAlias = Any
"""A `distributed.Scheduler`."""
DaskWorker: TypeAlias = Any
"""A `distributed.Worker`."""
