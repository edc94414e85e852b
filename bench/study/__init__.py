"""A study: the tasks that a user asks for, and what it takes to add their results to a store.

A study is the product of six axes: problem, method, M, N, omega and tolerance. One entry of that product is a *cell*,
and one solve is a *task*. They correspond one to one, except for a method that takes no ω: its one task fills all the
cells along the ω axis.

    study       `Study`, which users construct
    axes        Checking the values of its axes
    duplicates  Warnings about problems or methods that differ only in name
    sweep       `sweep`, which makes a problem or a method for each combination of some parameters
    suite       `standard_suite`, a ready-made study
    loader      Finding and running a study's file
    checking    Refusing, before any task runs, grids that are too large and data that are invalid
    planning    Comparing a study with its store, to find the tasks to run

`bench.changes` decides which stored results are outdated, and `bench.cluster` runs the tasks.
"""
