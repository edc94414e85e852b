"""`bench.sweep`: one problem or method for each combination of some parameters' values.

The list that it returns goes on a study's axis of problems or of methods. Each item is labelled with its parameters,
as in "plate(h=2)", and the store makes a coordinate of each parameter that varies.

Whatever is swept is first turned into a *builder*: a function that takes one value of each parameter by keyword, and
returns the labelled item.
"""

import functools
import inspect
import itertools
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from bench.errors import InputError, brief, choose
from bench.methods.base import METHODS, Component, Method
from bench.methods.custom import OFFERED, method
from bench.methods.multilevel import multigrid
from bench.ownership import describe_with_location
from bench.problems.catalogue import PROBLEMS
from bench.problems.problem import Problem
from bench.registry import defaults, plain, write
from bench.study.axes import AxisValues, holds_several

_Builder = Callable[..., Problem | Method]
_Combination = tuple[object, ...]
"""One value of each swept parameter."""

_MOST_VALUES = 100_000
"""The most values that one parameter may take. The limit also stops an endless iterator."""


def sweep(what: object, /, **axes: AxisValues) -> list[Problem | Method]:
    """Return a problem or a method for each combination of the parameters' values, the last varying fastest.

    `what` is a built-in's function or label, a user's method or smoother, a built-in that runs a user's smoother or
    preconditioner, or a function that returns a Problem or a method. Each keyword names one of its parameters, and
    gives one value or a sequence.
    """
    try:
        return _build_all(what, axes)
    except InputError as error:
        function_name = getattr(what, "__name__", brief(what))
        raise InputError(f"sweep of {getattr(what, 'name', function_name)}: {error}") from None


def _build_all(what: object, axes: Mapping[str, AxisValues]) -> list[Problem | Method]:
    """Build the items. Of several combinations that give the same label, only the first is kept."""
    if not axes:
        raise InputError("there is nothing to vary; name a parameter, such as p=[1, 2, 3]")
    values = {name: _parameter_values(name, given) for name, given in axes.items()}
    build = _builder(what, axes)
    items = []
    combination_by_label: dict[str, _Combination] = {}
    for combination in itertools.product(*values.values()):
        item = build(**dict(zip(values, combination, strict=True)))
        if item.name not in combination_by_label:
            combination_by_label[item.name] = combination
            items.append(item)
        elif _may_differ_beyond_label(combination_by_label[item.name], combination):
            raise InputError(f'two values give the label "{item.name}"; sweep over names, and look them up in a dict')
    return items


def _may_differ_beyond_label(first: _Combination, second: _Combination) -> bool:
    """Say whether two combinations with one label may mean different things.

    A label spells out a number or a text, but not a function or another object: every lambda is just "<lambda>".
    """
    for first_value, second_value in zip(first, second, strict=True):
        if first_value is not second_value and (callable(first_value) or hasattr(first_value, "__dict__")):
            return True
    return False


def _parameter_values(name: str, given: AxisValues) -> list[object]:
    if not holds_several(given):
        return [given]
    values = list(itertools.islice(given, _MOST_VALUES + 1))
    if not 0 < len(values) <= _MOST_VALUES:
        fault = "is too long" if values else "is empty"
        raise InputError(f"the axis {name} {fault}; give from 1 to {_MOST_VALUES:,} values")
    return [_python_scalar(value) for value in values]


def _python_scalar(value: object) -> object:
    """Turn a scalar of NumPy's, or a 0-d array, into Python's own. Leave any other value as it is."""
    if getattr(value, "ndim", None) == 0:
        return value.item()  # type: ignore[attr-defined]
    return value


def _builder(what: object, swept: Iterable[str]) -> _Builder:
    """Return the builder for the first argument of `sweep`. `swept` names the parameters that vary."""
    built_in_factories: list[_Builder] = [*PROBLEMS.factories.values(), *METHODS.factories.values()]
    for factory in built_in_factories:
        if what is factory:
            return factory  # A built-in's function checks its parameters and labels its product itself.
    if isinstance(what, Method):
        if what.function:
            return _solver_builder(what.function, what.name, swept)
        if what.component:
            return _component_builder(what.component, swept)
        return _built_in_builder(what.name)
    if isinstance(what, str):
        return _built_in_builder(what)
    if not callable(what):
        raise InputError(f"cannot vary {brief(getattr(what, 'name', what))}; give a function that returns a Problem")
    parameters = inspect.signature(what).parameters
    first_parameter = next(iter(parameters), "")
    if first_parameter == "system":  # It is a solver that has not been decorated with `bench.method`.
        return _solver_builder(what, getattr(what, "__name__", "method"), swept)
    # A factory of problems may have a level too, but then that is swept, or has a default.
    if first_parameter == "level" and "level" not in swept and parameters["level"].default is inspect.Parameter.empty:
        return _builder(multigrid(smoother=what), swept)
    return _factory_builder(what, swept)


def _built_in_builder(label: str) -> _Builder:
    """Return the builder for a built-in problem or method. Parameters that the label gives already are kept."""
    name = choose("problem or method", label.partition("(")[0], [*PROBLEMS.factories, *METHODS.factories])
    registry = PROBLEMS if name in PROBLEMS.factories else METHODS
    _, positional, keywords = registry.parse(label)
    factory: _Builder = registry.factories[name]
    return functools.partial(factory, *positional, **keywords)


def _component_builder(component: Component, swept: Iterable[str]) -> _Builder:
    """Return the builder for a built-in with a user's component. A name that both have is the built-in's option."""
    assert component.host is not None
    host = component.host
    options = inspect.signature(host.func).parameters
    _check_parameter_names(swept, [*options.values(), *component.parameters])
    if "omega" in swept:
        raise InputError("omega is set by the study; give it to Study, not to sweep")

    def build(**chosen: object) -> Method:
        of_host = {name: value for name, value in chosen.items() if name in options}
        of_function = {name: value for name, value in chosen.items() if name not in options}
        function = functools.partial(component.function, **of_function) if of_function else component.function
        return host(**{component.role: function} | of_host)

    return build


def _solver_builder(solver: Callable[..., object], name: str, swept: Iterable[str]) -> _Builder:
    """Return the builder for a user's solver, `solver(system, ...)`. It binds the swept parameters."""
    after_system = list(inspect.signature(solver).parameters.values())[1:]
    _check_parameter_names(swept, after_system)
    for parameter in swept:
        if parameter in OFFERED:
            raise InputError(f"{parameter} is set by the study; give it to Study, not to sweep")

    def build(**chosen: object) -> Method:
        return method(functools.partial(solver, **chosen), name=_label(name, chosen))

    return build


def _factory_builder(factory: Callable[..., object], swept: Iterable[str]) -> _Builder:
    """Return the builder for a user's function that makes a problem or a method."""
    _check_parameter_names(swept, list(inspect.signature(factory).parameters.values()))

    def build(**chosen: object) -> Problem | Method:
        try:
            item = factory(**chosen)
        except Exception as error:
            cause = describe_with_location(error)
            raise InputError(f"{_label('it failed for ', chosen)}: {cause}") from None
        if not isinstance(item, Problem | Method):
            raise InputError(f"the function returned {brief(item)}; return a bench.Problem, or a method")
        parameters = defaults(factory) | {key: plain(value) for key, value in chosen.items()}
        if isinstance(item, Method) and not item.runs_users_code:
            return item  # A built-in method is known by its own label.
        if isinstance(item, Method) and item.component:
            return _labelled_with(item, chosen)
        # The label starts with the function's name. A lambda or a partial has no real one, so the item's is used.
        name = getattr(factory, "__name__", None)
        if name is None or name.startswith("<"):
            name = item.name
        return replace(item, name=_label(name, chosen), parameters=parameters)

    return build


def _labelled_with(item: Method, chosen: Mapping[str, object]) -> Method:
    """Add swept values to the label of a built-in with a user's component, which may hold them in a closure."""
    values = {name: plain(value) for name, value in chosen.items()}
    shown = {argument.strip() for argument in re.split("[(),]", item.name)}
    unshown = {name: value for name, value in values.items() if f"{name}={write(value)}" not in shown}
    label = _label(item.name, unshown) if unshown else item.name
    return replace(item, name=label, parameters={**(item.parameters or {}), **values})


def _check_parameter_names(swept: Iterable[str], parameters: list[inspect.Parameter]) -> None:
    """Refuse a swept name that is not exactly that of one of a function's parameters, unless it takes **kwargs."""
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return
    for name in swept:
        # `choose` refuses an unknown name, but accepts one that differs in letter case, which a call would not.
        known = choose("parameter", name, [parameter.name for parameter in parameters])
        if known != name:
            raise InputError(f'unknown parameter "{name}"; did you mean "{known}"?')


def _label(name: str, chosen: Mapping[str, object]) -> str:
    """Add parameters to a name, or to those that a label has already: "f(a=1)" and b=2 give "f(a=1, b=2)"."""
    arguments = ", ".join(f"{key}={write(plain(value))}" for key, value in chosen.items())
    if name.endswith(")"):
        return f"{name[:-1]}, {arguments})"
    return f"{name}({arguments})"
