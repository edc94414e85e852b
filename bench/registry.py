"""Named factories, and labels such as "annulus(p=3)", which are parsed and never evaluated."""

import functools
import hashlib
import inspect
import numbers
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Generic, ParamSpec, TypeVar

from bench.errors import InputError, brief, choose, is_huge

T = TypeVar("T")
P = ParamSpec("P")
Check = Callable[[str, Any], Any]
"""Takes a parameter's name and value, and returns the value in its standard form."""

_WORDS = {"true": True, "false": False, "none": None}


def _read(text: str) -> Any:
    text = text.strip()
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1]
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return _WORDS.get(text.lower(), text)


def write(value: Any) -> str:
    if hasattr(value, "wkb"):
        return f"{value.geom_type.lower()}_{hashlib.sha256(value.normalize().wkb).hexdigest()[:8]}"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def plain(value: Any) -> Any:
    """Return a parameter's value as a store holds it: a number, a text or None."""
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if is_huge(value):
        raise InputError(f"a parameter is {brief(value)}; give a number that a float can hold, or give it as text")
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, numbers.Real):
        return float(f"{float(value):.12g}")
    if isinstance(value, list | tuple):
        return f"[{' '.join(write(plain(part)) for part in value)}]"
    if hasattr(value, "tobytes"):
        return f"array_{hashlib.sha256(value.tobytes()).hexdigest()[:8]}"
    name = getattr(value, "__name__", None) or getattr(value, "name", None)
    return name if isinstance(name, str) else re.sub(" at 0x[0-9a-fA-F]+", "", write(value))


def defaults(function: Callable[..., Any]) -> dict[str, Any]:
    given = inspect.signature(function).parameters.values()
    return {one.name: plain(one.default) for one in given if one.default is not one.empty}


def one_of(*options: str) -> Check:
    return lambda name, value: choose(name, value, options)


class Registry(Generic[T]):
    """The built-in problems, or the built-in methods."""

    def __init__(self, kind: str, product: type[T]) -> None:
        self.kind, self.product = kind, product
        self.factories: dict[str, Callable[..., T]] = {}

    def add(self, **checks: Check) -> Callable[[Callable[P, T]], Callable[P, T]]:
        """Register a factory, with a check for each parameter. Its product is named by its label."""

        def register(factory: Callable[P, T]) -> Callable[P, T]:
            name, signature = factory.__name__, inspect.signature(factory)

            @functools.wraps(factory)
            def build(*args: P.args, **kwargs: P.kwargs) -> T:
                try:
                    named = {choose("option", key, signature.parameters): value for key, value in kwargs.items()}
                    given = signature.bind(*args, **named).arguments
                except (InputError, TypeError) as error:
                    raise InputError(f"{self.kind} {name}: {error}") from None
                try:
                    changed = {}
                    for key, value in given.items():
                        default = signature.parameters[key].default
                        value = value if value is None is default else checks[key](key, value)
                        if isinstance(value, float):
                            value = float(write(value))  # so that one label is one problem
                        if not (isinstance(value, numbers.Real | str | None) and value == default):
                            changed[key] = value
                    product: Any = factory(**changed)  # type: ignore[call-arg]
                except InputError as error:
                    raise InputError(f"{self.kind} {name}: {error}") from None
                options = ", ".join(f"{key}={write(value)}" for key, value in changed.items())
                return replace(product, name=f"{name}({options})" if options else name)

            self.factories[name] = build
            return build

        return register

    def resolve(self, item: Any) -> T:
        """Return what an object, a factory, a name or a label stands for."""
        if isinstance(item, self.product):
            return item
        if any(item is factory for factory in self.factories.values()):
            return item()
        if not isinstance(item, str):
            remedy = "decorate a function with @bench.method" if self.kind == "method" else "build a bench.Problem"
            given = brief(getattr(item, "__name__", item))
            raise InputError(f"{self.kind} is {given}; give a built-in name, or {remedy}")
        name, values, options = self.parse(item)
        return self.factories[name](*values, **options)

    def parse(self, label: str) -> tuple[str, list[Any], dict[str, Any]]:
        """Return a label's factory, with its arguments by position and by name."""
        match = re.fullmatch(r"([^()]*)(?:\(([^()]*)\))?\s*", label)
        if not match:
            raise InputError(f'cannot read the {self.kind} "{label}"; write it as name or name(option=value, ...)')
        parts = [part.partition("=") for part in (match[2] or "").split(",") if part.strip()]
        return (
            choose(self.kind, match[1], self.factories),
            [_read(key) for key, equals, _ in parts if not equals],
            {key.strip(): _read(value) for key, equals, value in parts if equals},
        )

    def standard(self, label: Any) -> str:
        """Return a built-in's label as stores spell it, and any other as it is."""
        with suppress(InputError):
            return self.resolve(label).name  # type: ignore[attr-defined]
        return str(label)

    def parameters(self, label: str) -> dict[str, Any]:
        """Return all the parameters of a built-in's label, defaults included. Any other label has none."""
        with suppress(InputError):
            name, _, options = self.parse(label)
            return defaults(self.factories[name]) | options
        return {}

    def summaries(self) -> dict[str, str]:
        return {name: (factory.__doc__ or "").splitlines()[0] for name, factory in self.factories.items()}
