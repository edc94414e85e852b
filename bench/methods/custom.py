"""Users' own solvers."""

import inspect
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, overload

from bench.errors import InputError, choose
from bench.methods.base import Answer, Control, Job, Method
from bench.registry import defaults

if TYPE_CHECKING:
    from bench.problems.system import System

OFFERED = ("tolerance", "omega", "max_iterations", "threads")


@overload
def method(function: Callable[..., Any], *, name: str | None = None) -> Method: ...
@overload
def method(*, name: str | None = None) -> Callable[[Callable[..., Any]], Method]: ...
def method(function: Callable[..., Any] | None = None, *, name: str | None = None) -> Any:
    """Make `function(system, tolerance) -> (unknowns, iterations)` a method.

    It may return a third item: its residual after each iteration, in any one norm. It is also passed `omega`,
    `max_iterations` and `threads`, if it has parameters of those names. One named `omega` makes it take the
    ω axis; without an axis it gets its default, or else Young's ω.
    """
    if function is None:
        return lambda function: method(function, name=name)
    label = name or getattr(function, "__name__", "")
    if not callable(function) or not isinstance(label, str) or not label:
        raise InputError(f'@bench.method got {function!r}; give a function, and name="..." if it has no name')
    parameters = list(inspect.signature(function).parameters.values())
    if not parameters:
        raise InputError(f'method "{label}" takes no arguments; define it as {label}(system, tolerance)')
    wanted: dict[str, str] = {}
    for place, parameter in enumerate(parameters[1:]):
        required = parameter.default is parameter.empty and "VAR" not in parameter.kind.name
        if parameter.name in OFFERED or (required and place == 0):
            wanted[parameter.name] = parameter.name if parameter.name in OFFERED else "tolerance"
        elif required:
            try:
                wanted[parameter.name] = choose("parameter", parameter.name, OFFERED)
            except InputError as error:
                raise InputError(f'method "{label}": {error}; a parameter of your own needs a default') from None
    default = next((p.default for p in parameters if p.name == "omega"), None)

    def prepare(system: "System") -> None:
        system.forget()
        _ = system.matrix, system.rhs, system.start, system.indices, system.coordinates

    def setup(job: Job) -> Callable[[], Answer]:
        if "omega" in wanted and math.isnan(job.omega):
            job.omega = float(default) if isinstance(default, int | float) else job.system.young()
        values = dict(zip(OFFERED, (job.tolerance, job.omega, job.limit, job.threads), strict=True))

        def solve() -> Answer:
            try:
                returned = function(job.system, **{key: values[meaning] for key, meaning in wanted.items()})
            finally:
                job.system.forget()
            if not isinstance(returned, tuple | list) or len(returned) not in (2, 3):
                size = f" of {len(returned)}" if isinstance(returned, tuple | list) else ""
                raise InputError(
                    f'method "{label}" returned a {type(returned).__name__}{size}; return (unknowns, iterations), '
                    "or (unknowns, iterations, residuals)"
                )
            return Answer(*returned)

        return solve

    meanings = (("tolerance", Control.TOLERANCE), ("max_iterations", Control.ITERATION_LIMIT))
    controls = tuple(control for meaning, control in meanings if meaning in wanted.values())
    own = {key: value for key, value in defaults(function).items() if key not in wanted}
    return Method(
        label,
        setup,
        prepare,
        "omega" in wanted,
        exponent=1,
        memory=300,
        function=function,
        controls=controls,
        parameters=own,
    )
