"""Stores: the labelled results of studies, as a Zarr 3 group in a folder or on S3.

This package writes a store so that neither a crash nor a second writer can spoil it, notices damage, and reads it
back. docs/store.md describes the format and the guarantees for users, and `bench.schema` declares the variables.

Terms
-----
cell        One combination of labels on the six axes: problem, method, M, N, omega and tolerance.
task        One solve. It fills one cell, or for a method that takes no ω, the whole line of cells along that axis.
record      One task's history or solution, kept if the study asks for it.
layout      The labels on the axes, and the set of arrays.
generation  A counter in the root attributes. It rises each time that the whole dataset is written afresh: when the
            layout changes, results are taken out, or damage is mended.
withdrawn   Taken out by `drop`, `--update` or `--rerun`. The last such results are kept for `restore`.
driver      The process that writes the store.

A store's folder
----------------
    study.zarr/
        zarr.json               the root metadata: the attributes, and a copy of every array's metadata
        problem/  M/  tol/ ...  the labels of each axis, and the other coordinates
        status/  time/ ...      a folder for each variable and each quantity, holding
            zarr.json               that array's metadata
            c/0/0/0/0/0/0           its chunks in an odd generation, or
            c.0.0.0.0.0.0           its chunks in an even one
        timing/samples/         each repeat's time
        history/  solution/     the records: solution/u/c/7/ holds the chunks of u in record 7
        _integrity/             checksum/, the records' sizes, and spare copies of the labels and the root metadata
        run/                    no part of the data:
            zarr.json               marks the folder as a store, even before it has root metadata
            driver.json             the lease, and its holder's heartbeat
            after-<token>           a claim to succeed a dead driver
            staging-<token>/        files that are still being written
            cancel  driver.log      a request to stop, and the log of a detached run
            checkpoints/            the states of unfinished solves
            withdrawn-<n>.npz       the withdrawn results

Why a crash is harmless
-----------------------
A file of data is written elsewhere and then moved into place, so it is either old or new. The order does the rest.

To save results, the driver writes

1. their records, to which nothing points yet;
2. their chunk of every variable but `status`, and of the checksums;
3. their chunk of `status`. Until then the cells are pending, and this package ignores whatever else they hold.

To begin a generation, it

1. saves any withdrawn results, in a file that nothing names yet;
2. writes all chunks under the names that the present generation does not use ("c." or "c/");
3. replaces the root `zarr.json`. This one write switches to the new chunks and the new withdrawn results;
4. writes each array's own metadata, and then the spare copy of the root's;
5. removes the old chunks, and whatever else nothing refers to.

Readers take no lock. They read `status` first, and start again if the generation has changed meanwhile.

The lease
---------
Only the process that has created `run/driver.json` may write. It rewrites that file every second, and removes it at
the end. If its process is gone, or the file has stopped changing, another driver may take the store over. That one
first removes the old staging folder, through which every write passes. So a driver that was only suspended can write
no more when it wakes.

Which file does what
--------------------
Files       paths        the names of the fixed files above
            files        opens a store's location as one of the following three
            local_files  a folder; it also defines the interface
            remote_files a URL that fsspec can open
            s3_files     S3, with `bucket` for the requests that fsspec lacks
In memory   table        the whole dataset as NumPy arrays
            coordinates  the coordinates that are derived from the labels
            plan         what a command is about to do to a store
Reading     manifest     recognises a store, and reads its root metadata
            chunks       decodes chunks, and names those that are missing
            loading      reads a store into a table
            integrity    checksums, and the report of damage
            records      reads one record, and finds those that are incomplete
            migration    converts a table of an earlier format
            reader       turns a table into xarray and pandas objects, for users
Writing     lock         the lease
            liveness     tells whether the holder of a lease is alive
            names        refuses names that a disk cannot keep apart
            encoding     turns arrays into the bytes of Zarr's files
            writer       writes those files in the order above
            recorder     collects a run's results, and commits them from a thread
            checkpoints  keeps the states of unfinished solves
            withdrawn    keeps the withdrawn results
            editing      `drop` and `restore`
"""

from bench.store.editing import drop, restore
from bench.store.reader import history, load, samples, solution, tasks

__all__ = ["drop", "history", "load", "restore", "samples", "solution", "tasks"]
