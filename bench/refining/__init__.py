"""Solve a problem on ever finer grids, until each quantity is known to a stated accuracy.

    progress    What a ladder of grids has shown so far, and whether to go on. Studies with an `accuracy` use it too.
    steps       Solve one grid to round-off, and read the quantities.
    refine      `bench.refine`, which climbs the ladder, and its `Answer`.

`bench.problems.ladders` chooses the grids, and `bench.extrapolation` estimates each limit.
"""
