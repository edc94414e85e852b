"""The baseline for a whole scan: plain Numba loops, and one Dask future a task. Run as a script, it scans."""

import numba
import numpy as np


@numba.njit(cache=True, nogil=True)
def plain_sor(M: int, omega: float, colours: int, tolerance: float, limit: int) -> int:
    """Solve the square's Laplace problem by the textbook loops, and return the iterations."""
    x = np.linspace(0, 1, M + 1)
    u = np.outer(np.sin(x), np.sinh(x))
    u[1:-1, 1:-1] = 0
    goal = 0.0
    for iteration in range(limit + 1):
        squares = 0.0
        for i in range(1, M if tolerance else 0):
            for j in range(1, M):
                squares += (0.25 * (u[i - 1, j] + u[i + 1, j] + u[i, j - 1] + u[i, j + 1]) - u[i, j]) ** 2
        if iteration == 0:
            goal = tolerance**2 * squares
        if squares < goal or iteration == limit:
            return iteration
        for colour in range(colours):
            for i in range(1, M):
                for j in range(1 + (i + 1 + colour) % colours, M, colours):
                    u[i, j] += omega * (0.25 * (u[i - 1, j] + u[i + 1, j] + u[i, j + 1] + u[i, j - 1]) - u[i, j])
    return limit


def task(M: int, omega: float, colours: int) -> int:
    return plain_sor(M, omega, colours, 1e-8, 10**6)


def scan() -> None:
    from distributed import Client, LocalCluster

    from benchmarks import plain

    options = {"dashboard_address": "127.0.0.1:0", "host": "127.0.0.1", "threads_per_worker": 1, "silence_logs": 50}
    with LocalCluster(**options) as cluster, Client(cluster) as client:  # type: ignore[arg-type]
        omegas = np.arange(150, 200) / 100
        client.gather([client.submit(plain.task, M, w, c) for M in (128, 64, 32) for w in omegas for c in (1, 2)])


if __name__ == "__main__":
    scan()
