"""Watch tasks as they run, to learn which modules, files and environment variables they really use.

All of this works inside a runner, the process that runs tasks (`bench.cluster.runner`), and only once that has met a
problem or a method of the user's own.

    tracker      `Tracker`, which attributes each use to a problem or a method, and reports it to the driver
    importing    An import hook, which sees modules
    accesses     The meaning of Python's audit events, which show files, processes and the network
    environment  A hook on `os.environ`, which sees environment variables
    callers      Whether an access was made for the user's code, judging by the call stack
"""
