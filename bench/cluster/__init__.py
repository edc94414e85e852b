"""From a plan to results: the driver hands batches to Dask workers, which each supervise a runner process."""
