"""The registries of built-in problems and methods, and the labels that name their members.

A built-in is made by a *factory*: a function whose parameters all have defaults. Its *label*, such as "annulus(p=3)",
is the factory's name and the arguments that differ from those defaults. Users type labels, and stores hold them on
the axes `problem` and `method`. A label is parsed, and never evaluated.

The digests in stores of format 2 reach into this module through any factory that a user's code refers to. They depend
on the attributes of `Registry`, on the names and closure variables of `build` in `Registry.add`, and on those of
the lambda in `one_of`. Changing these makes such results look outdated.
"""

import functools
import hashlib
import inspect
import numbers
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, ParamSpec, TypeVar, cast

from bench.errors import InputError, brief, canonical, choose, is_huge, unwrap_scalar

if TYPE_CHECKING:
    from shapely import Geometry

T = TypeVar("T")
P = ParamSpec("P")
Check = Callable[[str, Any], object]
"""Takes a parameter's name and value, and returns the value in its standard form or raises `InputError`."""
PlainValue = int | float | str | None
"""A parameter's value in a form that a label and JSON can hold. A bool counts as an int."""

_CONSTANTS = {"true": True, "false": False, "none": None}
_LABEL = r"([^()]*)(?:\(([^()]*)\))?\s*"
"""The pattern of a name, perhaps followed by arguments in brackets. Brackets do not nest."""


WRAPPERS: dict[tuple[str, str], Callable[[Any], Any]] = {}
"""What turns one built-in into another, as in the label "graded(motz)", by the registry's kind and its name."""


class ParsedLabel(NamedTuple):
    """A label as a call of the factory `name`."""

    name: str
    positional: list[PlainValue]
    keywords: dict[str, PlainValue]


def _parse_value(text: str) -> PlainValue:
    """Read one argument of a label: quoted text, a number, True, False or None. Anything else is text as it stands."""
    text = text.strip()
    is_quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
    if is_quoted:
        return text[1:-1]
    with suppress(ValueError):
        return int(text)
    with suppress(ValueError):
        return float(text)
    return _CONSTANTS.get(text.lower(), text)


def loose_spelling(label: str) -> str:
    """Return a form of a label in which spaces, letter case, the order of keywords and the form of numbers are lost."""
    name, bracket, rest = label.replace(" ", "").partition("(")
    if not bracket:
        key, equals, value = name.partition("=")
        return canonical(key + equals + write(_parse_value(value)))
    # Commas within an inner pair of brackets do not part arguments.
    arguments = [loose_spelling(text) for text in re.findall(r"(?:[^(),]|\([^()]*\))+", rest.removesuffix(")"))]
    if all("=" in argument for argument in arguments):
        arguments.sort()
    return f"{canonical(name)}({','.join(arguments)})"


def _short_hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:8]


def write(value: object) -> str:
    """Return a value as a label spells it. A float keeps 12 digits, and a Shapely shape is named by a hash."""
    if hasattr(value, "wkb"):
        shape = cast("Geometry", value)
        return f"{shape.geom_type.lower()}_{_short_hash(shape.normalize().wkb)}"
    if isinstance(value, float):
        return f"{value:.12g}"
    return str(value)


def plain(value: object) -> PlainValue:
    """Return a parameter's value as a store holds it: a number, a text or None.

    Other objects are described by a text that is the same in every process: an array by a hash, and a function or
    a problem by its name.
    """
    value = unwrap_scalar(value)
    if is_huge(value):
        raise InputError(f"a parameter is {brief(value)}; give a number that a float can hold, or give it as text")
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, numbers.Real):
        return float(write(float(value)))
    if isinstance(value, list | tuple):
        parts = " ".join(write(plain(part)) for part in value)
        return f"[{parts}]"
    if hasattr(value, "tobytes"):
        return f"array_{_short_hash(value.tobytes())}"
    name = getattr(value, "__name__", None) or getattr(value, "name", None)
    if isinstance(name, str):
        return name
    return re.sub(" at 0x[0-9a-fA-F]+", "", write(value))


def defaults(function: Callable[..., object]) -> dict[str, PlainValue]:
    """Return the `plain` default of each of a function's parameters that has one."""
    parameters = inspect.signature(function).parameters.values()
    return {
        parameter.name: plain(parameter.default) for parameter in parameters if parameter.default is not parameter.empty
    }


def one_of(*options: str) -> Check:
    """Return the check of a parameter that must be one of these words."""
    # A label's parser reads the word "none" as None.
    return lambda name, value: choose(name, "none" if value is None else value, options)


def _non_default_arguments(
    given: Mapping[str, object], signature: inspect.Signature, checks: Mapping[str, Check]
) -> dict[str, object]:
    """Check a factory's arguments, and return in their standard form those that differ from the defaults."""
    arguments = {}
    for name, value in given.items():
        default = signature.parameters[name].default
        if value is None and default is None:
            continue
        checked = checks[name](name, value)
        if isinstance(checked, float):
            # Round as the label does, so that one label always means one problem.
            checked = float(write(checked))
        is_default = isinstance(checked, numbers.Real | str | None) and checked == default
        if not is_default:
            arguments[name] = checked
    return arguments


def _label(name: str, arguments: Mapping[str, object]) -> str:
    if not arguments:
        return name
    options = ", ".join(f"{key}={write(value)}" for key, value in arguments.items())
    return f"{name}({options})"


def _unwrap(kind: str, label: str) -> tuple[Callable[[Any], Any], str] | None:
    """Return the wrapper that a label names, and the label within its brackets, or None if it names no wrapper."""
    name, _, rest = label.strip().partition("(")
    wrapper = WRAPPERS.get((kind, canonical(name)))
    return (wrapper, rest[:-1].strip()) if wrapper and rest.endswith(")") else None


class Registry(Generic[T]):
    """The factories of the built-in problems, or those of the built-in methods, by name.

    `kind` is "problem" or "method". `product` is the class of what the factories return: a dataclass with a `name`.
    """

    def __init__(self, kind: str, product: type[T]) -> None:
        self.kind = kind
        self.product = product
        self.factories: dict[str, Callable[..., T]] = {}

    def add(self, **checks: Check) -> Callable[[Callable[P, T]], Callable[P, T]]:
        """Return a decorator that registers a factory. Give a check for each of the factory's parameters.

        The decorated function checks its arguments, calls the factory, and sets the product's `name` to its label.
        """

        def register(factory: Callable[P, T]) -> Callable[P, T]:
            name = factory.__name__
            signature = inspect.signature(factory)

            @functools.wraps(factory)
            def build(*args: P.args, **kwargs: P.kwargs) -> T:
                try:
                    keywords = {choose("option", key, signature.parameters): value for key, value in kwargs.items()}
                    given = signature.bind(*args, **keywords).arguments
                except (InputError, TypeError) as error:
                    raise InputError(f"{self.kind} {name}: {error}") from None
                # A TypeError from here on is a fault in the code, and not in the user's input.
                try:
                    arguments = _non_default_arguments(given, signature, checks)
                    product = cast("Callable[..., T]", factory)(**arguments)
                except InputError as error:
                    raise InputError(f"{self.kind} {name}: {error}") from None
                return replace(product, name=_label(name, arguments))  # type: ignore[type-var]

            self.factories[name] = build
            return build

        return register

    def is_factory(self, item: object) -> bool:
        """Say whether `item` is the function of one of the built-ins."""
        return any(item is factory for factory in self.factories.values())

    def resolve(self, item: object) -> T:
        """Return the problem or method that `item` stands for. It may be one already, or a factory, or a label."""
        if isinstance(item, self.product):
            return item
        for factory in self.factories.values():
            if item is factory:
                return factory()
        if not isinstance(item, str):
            remedy = "decorate a function with @bench.method" if self.kind == "method" else "build a bench.Problem"
            given = brief(getattr(item, "__name__", item))
            raise InputError(f"{self.kind} is {given}; give a built-in name, or {remedy}")
        if wrapped := _unwrap(self.kind, item):
            wrapper, inner = wrapped
            return wrapper(self.resolve(inner))
        call = self.parse(item)
        return self.factories[call.name](*call.positional, **call.keywords)

    def parse(self, label: str) -> ParsedLabel:
        """Split a label into the name of a registered factory and its arguments, which are not yet checked."""
        match = re.fullmatch(_LABEL, label)
        if not match:
            raise InputError(f'cannot read the {self.kind} "{label}"; write it as name or name(option=value, ...)')
        name, arguments = match.groups(default="")
        call = ParsedLabel(choose(self.kind, name, self.factories), [], {})
        for argument in arguments.split(","):
            if "=" in argument:
                key, _, value = argument.partition("=")
                call.keywords[key.strip()] = _parse_value(value)
            elif argument.strip():
                call.positional.append(_parse_value(argument))
        return call

    def standard(self, label: object) -> str:
        """Return a built-in's label as stores spell it, such as "annulus" for "Annulus(p=2)". Any other is kept."""
        with suppress(InputError):
            return self.resolve(label).name  # type: ignore[attr-defined]
        return str(label)

    def parameters(self, label: str) -> dict[str, PlainValue]:
        """Return all the parameters of a built-in, defaults included, from its standard label. Any other has none."""
        if wrapped := _unwrap(self.kind, label):
            return self.parameters(wrapped[1])
        with suppress(InputError):
            call = self.parse(label)
            return defaults(self.factories[call.name]) | call.keywords
        return {}

    def summaries(self) -> dict[str, str]:
        """Return the first line of each factory's docstring, by name."""
        return {name: (factory.__doc__ or "").splitlines()[0] for name, factory in self.factories.items()}
