"""Print the measured table, in Markdown."""

import argparse
import faulthandler
import os

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_name, "1")  # the comparisons are on one thread, the peers' BLAS included


def main() -> None:
    faulthandler.enable()
    from bench import machine
    from benchmarks import classical, earlier, fine_enough, service, solvers, sweeps, whole_calls

    sections = {
        "sweeps": sweeps.against_peers,
        "jacobi": sweeps.jacobi,
        "classical": classical.against_peers,
        "large": sweeps.large_grids,
        "threads": solvers.two_threads,
        "multigrid": solvers.against_peers,
        "square": solvers.against_the_square,
        "iterations": solvers.iterations,
        "scaling": solvers.scaling,
        "whole": whole_calls.against_pfmg,
        "growth": whole_calls.growth,
        "first": earlier.first_answer,
        "regression": earlier.large_red_black,
        "refine": fine_enough.against_peers,
        "submit": service.whole_scan,
        "tiny": service.tiny_tasks,
        "workers": service.workers,
        "slots": service.busy_slots,
        "startup": service.startup,
    }
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(sections)}; default: all")
    chosen = parser.parse_args().sections or list(sections)
    if unknown := [name for name in chosen if name not in sections]:
        parser.error(f"unknown section {unknown[0]}; the choices are: {', '.join(sections)}")
    versions = ", ".join(f"{name} {version}" for name, version in machine.versions().items())
    print(f"{machine.cpu()}, {os.cpu_count()} cores; {versions}\n")
    print("| Work | Ours | Beside it | Ratio | Target |\n| --- | --- | --- | --- | --- |")
    for name in chosen:
        for row in sections[name]():
            print(row, flush=True)


main()
