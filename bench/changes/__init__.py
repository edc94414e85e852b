"""Notice what has changed since a result was stored: the user's code, what that code reads, or this package.

docs/studies.md describes the behaviour as a user sees it. This is a map of the code.

Definitions
-----------
Beside its results, a store keeps a *definition* of each problem and each method. That is a dict with a *digest* (a
short hash) for each named *part*. Shortened, the definition of a user's problem looks like this::

    {
        "digests": "3",                          # the edition of the digests
        "domain": "d1c0a5b6e2f34978",            # the problem's own parts
        "k": "3684abc12da3a96d",
        "boundary y_max": "5e0b7c41a9d2f863",
        "quantity heat": "a27f90c3d4e1b658",
        "file k.txt": "6b86b273ff34fce1",        # its external dependencies
        "package meshio": "5.3.5 0c9e41d7",
        "variable GAIN": "absent",
    }

A user's method has one own part, "code". A built-in is known by its label, and its whole definition is
`{"definition": "built-in"}`, unless it runs a user's "smoother" or "preconditioner", which is then its one part.
Each `submit` computes the digests again and compares them part by part, so that it can name what has changed.

Static digests, and dependencies seen at run time
-------------------------------------------------
The own parts are digested statically, before anything runs, from bytecode and from every value that it can reach.
That also reveals some external dependencies, such as a module that a function imports. The others show only when a
task runs. So the *runner*, the process that runs tasks, watches which files, modules and environment variables they
use, and reports those to the *driver*, the process that submitted the study, which adds them to the definition.

What outdates results, and what only warns
------------------------------------------
A change in an own part, a module, a file, a folder, a declared input, or an option that all of a store's results
share makes results *outdated*. `submit` then refuses to go on without `--update` or `--rerun`. A change in an installed
package or an environment variable only gives a warning, and the results stay until `--update` recomputes them.

Editions and revisions
----------------------
An *edition* is one way of computing the digests. Stores of formats 1, 2 and 3 were written with editions 1, 2 and 3,
and edition 1 has no part "digests". A stored definition is compared in its own edition, and if it matches, it is
rewritten in the current one. So what an edition computes must never change, and nor must the names of parts.

A *revision* counts the changes that releases of this package have made to the scheme or to a built-in method; they
are listed in `bench.revisions`. Each result records its revisions, and the version of its *peer*, the outside library
that did the work, if there is one. A later revision, or another version of the peer, only gives a warning.

The files
---------
Deciding what is outdated:
    outdated           The entry point for `bench.study.planning`: which results are outdated, and what to tell the user
    definitions        A study's current definitions, and their comparison with stored ones
    parts              The names of parts, and the types that hold definitions
    releases           The results that a later revision, or another version of a peer, may have outdated
    outdated_format_1  The same for results of format 1, which need tests of their own
    blind_spots        Warnings about dependencies that cannot be tracked
Static digests:
    fingerprint        The own parts of a problem or a method, and their digests
    digests            `Digester`, which digests a value and all that it reaches: the current edition
    digests_format_2   Edition 2
    digests_format_1   Edition 1
    introspection      What a function, a class or another object is made of
    bytecode           The instructions of compiled code, and the names that they load
    canonical_code     Those instructions in a form that does not depend on the layout of the source
External dependencies:
    dependencies       Which ones a problem or a method has, and their digests on this machine
    sources            Finding the user's modules without running them
    content_digests    Digests of source text, files, folders and installed packages
    inputs             The files and folders that a study declares as `inputs`
    runtime/           The dependency tracker, which works inside a runner
"""
