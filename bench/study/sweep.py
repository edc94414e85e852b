"""`bench.sweep`: one problem or method for each combination of some parameters' values."""

import functools
import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from bench.errors import InputError, brief, choose
from bench.methods.base import METHODS, Method
from bench.methods.custom import OFFERED, method
from bench.ownership import located
from bench.problems.catalogue import PROBLEMS
from bench.problems.problem import Problem
from bench.registry import Registry, defaults, plain, write

_MOST = 100_000


def _values(name: str, given: Any) -> list[Any]:
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        return [given]
    values = list(itertools.islice(given, _MOST + 1))
    if not 0 < len(values) <= _MOST:
        raise InputError(f"the axis {name} {'is too long' if values else 'is empty'}; give from 1 to {_MOST:,} values")
    return [value.item() if getattr(value, "ndim", None) == 0 else value for value in values]


def _label(name: str, chosen: dict[str, Any]) -> str:
    """Add parameters to a name, or to those that a label has already."""
    options = ", ".join(f"{key}={write(plain(value))}" for key, value in chosen.items())
    return f"{name[:-1]}, {options})" if name.endswith(")") else f"{name}({options})"


def _check_names(function: Callable[..., Any], axes: Iterable[str], skip: int) -> None:
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        for name in axes:
            if (known := choose("parameter", name, [parameter.name for parameter in parameters])) != name:
                raise InputError(f'unknown parameter "{name}"; did you mean "{known}"?')


def _of_solver(function: Callable[..., Any], name: str, axes: Iterable[str]) -> Callable[..., Method]:
    _check_names(function, axes, skip=1)
    if taken := [key for key in axes if key in OFFERED]:
        raise InputError(f"{taken[0]} is set by the study; give it to Study, not to sweep")
    return lambda **chosen: method(functools.partial(function, **chosen), name=_label(name, chosen))


def _of_factory(function: Callable[..., Any], axes: Iterable[str]) -> Callable[..., Problem | Method]:
    _check_names(function, axes, skip=0)

    def build(**chosen: Any) -> Problem | Method:
        try:
            product = function(**chosen)
        except Exception as error:
            raise InputError(f"{_label('it failed for ', chosen)}: {located(error)}") from None
        if not isinstance(product, Problem | Method):
            raise InputError(f"the function returned {brief(product)}; return a bench.Problem, or a method")
        name = getattr(function, "__name__", "<")
        parameters = defaults(function) | {key: plain(value) for key, value in chosen.items()}
        if isinstance(product, Method) and product.function is None:
            return product  # a built-in method is known by its own label
        return replace(product, name=_label(product.name if name[0] == "<" else name, chosen), parameters=parameters)

    return build


def _of_label(label: str) -> Callable[..., Any]:
    name = choose("problem or method", label.partition("(")[0], [*PROBLEMS.factories, *METHODS.factories])
    registry: Registry[Any] = PROBLEMS if name in PROBLEMS.factories else METHODS
    _, values, options = registry.parse(label)
    return functools.partial(registry.factories[name], *values, **options)


def _builder(what: Any, axes: Iterable[str]) -> Callable[..., Any]:
    if any(what is factory for registry in (PROBLEMS, METHODS) for factory in registry.factories.values()):
        return what
    if isinstance(what, Method):
        return _of_solver(what.function, what.name, axes) if what.function else _of_label(what.name)
    if isinstance(what, str):
        return _of_label(what)
    if not callable(what):
        raise InputError(f"cannot vary {brief(getattr(what, 'name', what))}; give a function that returns a Problem")
    if next(iter(inspect.signature(what).parameters), "") == "system":
        return _of_solver(what, getattr(what, "__name__", "method"), axes)
    return _of_factory(what, axes)


def sweep(what: Any, /, **axes: Any) -> list[Any]:
    """Return a problem or a method for each combination of the parameters' values, the last varying fastest.

    `what` is a built-in's function or label, a user's method, or a function that returns a Problem or a method.
    """
    try:
        if not axes:
            raise InputError("there is nothing to vary; name a parameter, such as p=[1, 2, 3]")
        values = {name: _values(name, given) for name, given in axes.items()}
        build, found = _builder(what, axes), dict[str, tuple[Any, Any]]()
        for combination in itertools.product(*values.values()):
            item = build(**dict(zip(values, combination, strict=True)))
            first = found.setdefault(item.name, (item, combination))[1]
            if any(
                a is not b and (callable(a) or hasattr(a, "__dict__")) for a, b in zip(first, combination, strict=True)
            ):
                raise InputError(
                    f'two values give the label "{item.name}"; sweep over names, and look them up in a dict'
                )
    except InputError as error:
        raise InputError(f"sweep of {getattr(what, 'name', getattr(what, '__name__', brief(what)))}: {error}") from None
    return [item for item, _ in found.values()]
