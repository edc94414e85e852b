"""`@bench.method`, which makes a user's own function a self-stopping method.

The function's signature says what it is to be passed. docs/methods.md#adding-a-method describes this for users.
The call of the function must stay in this module: `bench.changes.runtime.callers` knows it by name.
"""

import inspect
import math
from collections.abc import Callable
from inspect import Parameter
from typing import TYPE_CHECKING, overload

from bench.errors import InputError, choose
from bench.methods.base import Answer, Control, Job, Method, Solve, UserFunction
from bench.methods.predictions import young_omega
from bench.registry import defaults

if TYPE_CHECKING:
    from bench.problems.system import System

OFFERED = ("tolerance", "omega", "max_iterations", "threads")
"""The settings that a user's function can ask for, by having parameters of these names."""

_CONTROL_BY_SETTING = {"tolerance": Control.TOLERANCE, "max_iterations": Control.ITERATION_LIMIT}

# Nothing is known of a user's method, so it is assumed to need iterations like CG's, and this much memory a node.
_ASSUMED_EXPONENT = 1
_ASSUMED_NODE_BYTES = 300


@overload
def method(function: UserFunction, *, name: str | None = None) -> Method: ...
@overload
def method(*, name: str | None = None) -> Callable[[UserFunction], Method]: ...
def method(
    function: UserFunction | None = None, *, name: str | None = None
) -> Method | Callable[[UserFunction], Method]:
    """Make `function(system, tolerance) -> (unknowns, iterations)` a method.

    It may return a third item: its residual after each iteration, in any one norm. It is also passed `omega`,
    `max_iterations` and `threads`, if it has parameters of those names. One named `omega` makes it take the
    ω axis; without an axis it gets its default, or else Young's ω.
    """
    if function is None:  # It was written as @bench.method(name="...").
        return lambda function: method(function, name=name)

    label = name or getattr(function, "__name__", "")
    if not callable(function) or not isinstance(label, str) or not label:
        raise InputError(f'@bench.method got {function!r}; give a function, and name="..." if it has no name')
    parameters = list(inspect.signature(function).parameters.values())
    if not parameters:
        raise InputError(f'method "{label}" takes no arguments; define it as {label}(system, tolerance)')
    settings = _settings_by_parameter(label, parameters[1:])
    takes_omega = "omega" in settings.values()
    default_omega = _default_omega(parameters)

    def setup(job: Job["System"]) -> Solve:
        if takes_omega and math.isnan(job.omega):
            job.omega = young_omega(job.system.stencil) if default_omega is None else float(default_omega)
        values = {"tolerance": job.tolerance, "omega": job.omega, "max_iterations": job.limit, "threads": job.threads}
        arguments = {parameter: values[setting] for parameter, setting in settings.items()}

        def solve() -> Answer:
            return _as_answer(label, function(job.prepared, **arguments))

        return solve

    return Method(
        label,
        setup,
        lambda system: system.with_own_arrays(),
        takes_omega=takes_omega,
        exponent=_ASSUMED_EXPONENT,
        memory=_ASSUMED_NODE_BYTES,
        function=function,
        controls=tuple(control for setting, control in _CONTROL_BY_SETTING.items() if setting in settings.values()),
        parameters={key: value for key, value in defaults(function).items() if key not in settings},
    )


def _settings_by_parameter(label: str, parameters: list[Parameter]) -> dict[str, str]:
    """Map each parameter that we must fill in to its setting in `OFFERED`. `parameters` are those after the system.

    The first of them is the tolerance whatever its name, unless it has a default or names another setting.
    """
    settings = {}
    for position, parameter in enumerate(parameters):
        is_variadic = parameter.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
        is_required = parameter.default is Parameter.empty and not is_variadic
        if parameter.name in OFFERED:
            settings[parameter.name] = parameter.name
        elif is_required and position == 0:
            settings[parameter.name] = "tolerance"
        elif is_required:
            try:  # `choose` forgives letter case, and otherwise suggests the nearest name.
                settings[parameter.name] = choose("parameter", parameter.name, OFFERED)
            except InputError as error:
                raise InputError(f'method "{label}": {error}; a parameter of your own needs a default') from None
    return settings


def _default_omega(parameters: list[Parameter]) -> float | None:
    """Return the default of the parameter `omega`, if there is one and it is a number."""
    for parameter in parameters:
        if parameter.name == "omega" and isinstance(parameter.default, int | float):
            return parameter.default
    return None


def _as_answer(label: str, returned: object) -> Answer:
    """Check that a user's function returned two or three items. The harness checks the items themselves."""
    description = type(returned).__name__
    if isinstance(returned, tuple | list):
        if len(returned) in (2, 3):
            return Answer(*returned)
        description += f" of {len(returned)}"
    raise InputError(
        f'method "{label}" returned a {description}; return (unknowns, iterations), '
        "or (unknowns, iterations, residuals)"
    )
