"""The time to an answer within 0.1% on the `hard_cases`: by `refine`, by uniform grids, and by scikit-fem.

Only `refine` has to find out when it is done. The other two are stopped by the true error, which a user would not know.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import count

import bench
from bench.refining.answer import Answer
from benchmarks.hard_cases import hard_cases
from benchmarks.known_limits import Case
from benchmarks.measure import Row, in_turns, ms

ACCURACY = 0.001
_UNIFORM_SIZES = (16, 32, 64, 128, 256, 512, 1024, 2048)
_TARGET_ABOVE = 256
"""The target against uniform grids holds where they need more intervals a side than this."""
_UNIFORM_ROUNDS = 3


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def _refine(case: Case) -> Answer:
    answer = bench.refine(replace(case.problem), ACCURACY)  # A new problem has nothing worked out beforehand.
    assert answer.reached and abs(answer.value["q"] / case.limit - 1) < ACCURACY
    return answer


def _climb_uniform(case: Case) -> tuple[int, float]:
    """Solve on uniform grids until one is resolved and within the accuracy. Return the last M, and its error."""
    problem = replace(case.problem)
    for M in _UNIFORM_SIZES:
        result = bench.solve(problem, "multigrid", M)
        error = abs(result.quantities["q"] / case.limit - 1)
        if error < ACCURACY and not result.unresolved:
            break
    return M, error


def against_peers() -> Iterator[Row]:
    from benchmarks import finite_elements

    for name, case in hard_cases().items():
        ours = partial(_seconds, partial(_refine, case))
        grid = "{} × {}".format(*_refine(case).steps[-1][:2])

        by_elements = finite_elements.BY_NAME[name]
        fineness = next(n for n in count(2) if abs(by_elements(n) / case.limit - 1) < ACCURACY)
        own, peer = in_turns(ours, partial(_seconds, partial(by_elements, fineness)))
        yield Row(name, f"{ms(own)}, to {grid}", f"scikit-fem: {ms(peer)}", own / peer, most=10)

        M, error = _climb_uniform(case)
        own, uniform = in_turns(ours, partial(_seconds, partial(_climb_uniform, case)), rounds=_UNIFORM_ROUNDS)
        outcome = "" if error < ACCURACY else f", and still {error:.2%} off"
        target = 10 if M > _TARGET_ABOVE else None
        yield Row(name, ms(own), f"uniform: {ms(uniform)}, to {M}²{outcome}", uniform / own, least=target)
