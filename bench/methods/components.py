"""A user's smoother or preconditioner: a *component* that runs inside our multigrid or CG.

docs/methods.md describes them for users. The calls of the user's functions must stay in this module:
`bench.changes.runtime.callers` knows it by name.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bench.errors import InputError, brief, choose
from bench.methods.base import METHODS, Component, Method
from bench.registry import Check, defaults, plain

if TYPE_CHECKING:
    from bench.problems.system import System
    from kernels.multigrid.smoothers import Smoother, SparseLevel, Sweep


def function_or(subject: str, *names: str) -> Check:
    """Return the check of an option that is one of these `names`, or a function whose one argument is the `subject`."""

    def check(role: str, value: object) -> str | Component:
        if isinstance(value, Component):
            return value
        if isinstance(value, Method) or METHODS.is_factory(value):
            whole_method = getattr(value, "name", None) or getattr(value, "__name__", "")
            raise InputError(
                f'{role} is the whole method "{whole_method}"; give a plain function of the {subject}, or a name in '
                f"quotes: {', '.join(names)}"
            )
        if hasattr(value, "shape"):
            raise InputError(
                f"{role} is {brief(value)}, which suits one grid; give a function of the {subject} that makes it"
            )
        if not callable(value):
            try:
                return choose(role, "none" if value is None else value, names)  # A label reads "none" as None.
            except InputError as error:
                raise InputError(f"{error}; or give a function of the {subject}, in a study file") from None
        component = Component(role, value, names)
        _check_signature(component, subject)
        return component

    return check


def _check_signature(component: Component, subject: str) -> None:
    try:
        signature = inspect.signature(component.function)
    except (TypeError, ValueError):
        if isinstance(component.function, functools.partial):
            raise component.fault("is given an argument that it does not take; check the names") from None
        raise component.fault(f"has no signature; wrap it in a function of the {subject}") from None
    try:
        signature.bind(subject, **({"omega": 1.0} if component.takes_omega else {}))
    except TypeError:
        result = "a function sweep(x, b)" if component.role == "smoother" else "a function of the residual"
        raise component.fault(
            f"takes {signature}; it must take the {subject} alone, with a default for any other parameter, and return "
            f"{result}"
        ) from None


def with_component(
    method: Method, component: object, factory: Callable[..., Method], options: Mapping[str, object]
) -> Method:
    """Return a built-in that `factory` has made from `options`, marked as running `component` if that is a user's."""
    if not isinstance(component, Component):
        return method
    others = {name: value for name, value in options.items() if name != component.role}
    own_defaults = defaults(component.function)
    if component.takes_omega:
        own_defaults.pop("omega", None)

    parameters = own_defaults | {name: plain(value) for name, value in others.items()}
    if others.get("weight") is None and "weight" in own_defaults:
        parameters["weight"] = own_defaults["weight"]
    parameters[component.role] = str(component).partition("(")[0]
    hosted = replace(component, host=functools.partial(factory, **others))
    return replace(method, component=hosted, takes_omega=component.takes_omega, parameters=parameters)


def _set_up(component: Component, subject: object, omega: float, weight: float | None = None) -> Any:
    """Call the user's function on a level or a system."""
    options = {"omega": component.omega_for(omega)} if component.takes_omega else {}
    if weight is not None:
        options["weight"] = weight
    return component.function(subject, **options)


def users_smoother(component: Component, omega: float, weight: float | None) -> "Smoother":
    """Return a user's smoother in the form that the textbook hierarchy takes."""

    def set_up(level: "SparseLevel") -> "Sweep":
        # The function gets a matrix of its own, in the canonical form that libraries assume.
        sweep = _set_up(component, level._replace(matrix=level.matrix.sorted_indices()), omega, weight)
        if not callable(sweep):
            raise component.fault(f"returned {brief(sweep)}; return a function sweep(x, b) that changes x in place")
        is_checked = False

        def checked_sweep(x: np.ndarray, b: np.ndarray) -> None:
            nonlocal is_checked
            if is_checked:
                sweep(x, b)
                return
            is_checked = True
            before = x.copy()
            given = b.copy()
            returned = sweep(x, b)
            if not np.array_equal(b, given, equal_nan=True):
                raise component.fault("changed b, which later sweeps need; write r = b - A @ x, and not b -= A @ x")
            is_new_vector = isinstance(returned, np.ndarray) and not np.array_equal(returned, before)
            if is_new_vector and np.array_equal(x, before):
                raise component.fault("returned a new vector, and left x as it was; write x[:] = ..., or x += ...")

        return checked_sweep

    return set_up


def _takes_one_argument(function: Callable[..., object]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return False
    return True


class UsersPreconditioner:
    """A user's preconditioner as a `kernels.krylov.Preconditioner`. It sees the unscaled equations, as vectors."""

    threads = 1

    def __init__(self, component: Component, system: "System", omega: float) -> None:
        self._component = component
        self._stencil = system.stencil
        self._apply = self._as_function(_set_up(component, system, omega))

    def _as_function(self, returned: Any) -> Callable[[np.ndarray], Any]:
        if inspect.isfunction(returned) and not _takes_one_argument(returned):
            raise self._component.fault(
                f"returned a function of {inspect.signature(returned)}; return one of the residual alone"
            )
        if callable(returned):  # A LinearOperator is callable too.
            return returned
        if callable(getattr(returned, "solve", None)) and not hasattr(returned, "levels"):  # SuperLU's factors
            return returned.solve
        raise self._component.fault(
            f"returned {brief(returned)}; return a function of the residual, or a SciPy LinearOperator"
        )

    def approximate(self, rhs: np.ndarray, full: bool = False) -> np.ndarray:
        stencil = self._stencil
        # On a whole box, the vector of the unknowns is the field itself, which spares two slow copies.
        is_whole = stencil.unknown.all()
        unscaled = rhs * stencil.diagonal
        residual = unscaled.ravel() if is_whole else unscaled[stencil.unknown]
        returned = self._apply(residual)
        values = np.asarray(returned)
        if values.dtype.kind not in "fiu" or values.shape not in (residual.shape, (*residual.shape, 1)):
            raise self._component.fault(
                f"gave {values.dtype} values of shape {values.shape}; "
                f"return {len(residual)} real numbers, one for each unknown"
            )
        if is_whole:
            return np.ascontiguousarray(values, float).reshape(stencil.shape)
        return stencil.field(values.ravel())
