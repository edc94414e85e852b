"""Read compiled code: the names that it loads, and its instructions in a form that its layout does not affect.

CPython optimises within one line only, so wrapping a line changes the bytecode. It fuses neighbouring instructions,
reorders assignments, shortens chains of jumps, and copies short blocks in place of jumping to them. `canonical` gives
the same answer whether or not it has.
"""

import dis
import inspect
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType, FunctionType

_GLOBAL_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_CELL_LOADS = ("LOAD_DEREF", "LOAD_CLASSDEREF")
CLASS_CELL_LOAD = "LOAD_FROM_DICT_OR_DEREF"
"""How a class body reads a closure's value, since Python 3.12."""

_FUSED = {
    "LOAD_FAST_LOAD_FAST": ("LOAD_FAST", "LOAD_FAST"),
    "LOAD_FAST_BORROW_LOAD_FAST_BORROW": ("LOAD_FAST", "LOAD_FAST"),
    "STORE_FAST_LOAD_FAST": ("STORE_FAST", "LOAD_FAST"),
    "STORE_FAST_STORE_FAST": ("STORE_FAST", "STORE_FAST"),
}
_SYNONYMS = {"LOAD_FAST_CHECK": "LOAD_FAST", "LOAD_FAST_BORROW": "LOAD_FAST"}
_ONLY_GO_ON = ("NOP", "EXTENDED_ARG", "NOT_TAKEN", "JUMP_FORWARD", "JUMP_BACKWARD", "JUMP_BACKWARD_NO_INTERRUPT")
_EXITS = ("RETURN_VALUE", "RETURN_CONST", "RAISE_VARARGS", "RERAISE")
_SHUFFLES = ("SWAP", "STORE_FAST", "POP_TOP")
# Where Python has a load that checks for an unbound name, the other loads cannot raise.
_CANNOT_RAISE = {*_SHUFFLES, *_FUSED, "LOAD_FAST_BORROW"} | ({"LOAD_FAST"} if "LOAD_FAST_CHECK" in dis.opmap else set())
_CLASS_BOOKKEEPING = ("__doc__", "__firstlineno__", "__static_attributes__")
_OPPOSITE = {"POP_JUMP_IF_TRUE": "POP_JUMP_IF_FALSE", "POP_JUMP_IF_NOT_NONE": "POP_JUMP_IF_NONE"}
_STARRED = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS


def steps(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname not in ("NOP", "EXTENDED_ARG")]


def nested(code: CodeType) -> Iterator[CodeType]:
    """Yield some code, and that of all the functions and classes that it defines."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def loaded(function: FunctionType, without: str = "") -> set[tuple[str, ...]]:
    """Return each global or free name that a function loads, with the attributes that it then takes in a row.

    `without` names an instruction to overlook.
    """
    chains = set()
    for listing in map(steps, nested(function.__code__)):
        for start, step in enumerate(listing):
            is_free = step.opname in (*_CELL_LOADS, CLASS_CELL_LOAD) and step.argval in function.__code__.co_freevars
            if (is_free or step.opname in _GLOBAL_LOADS) and step.opname != without:
                end = start + 1
                while listing[end].opname in ("LOAD_ATTR", "LOAD_METHOD"):
                    end += 1
                chains.add(tuple(link.argval for link in listing[start:end]))
    return chains


def signature(code: CodeType) -> tuple[tuple[str, ...], int, int]:
    """Return the parameters' names, how many are positional, and whether there are *args and **kwargs."""
    starred = code.co_flags & _STARRED
    count = code.co_argcount + code.co_kwonlyargcount + starred.bit_count()
    return code.co_varnames[:count], code.co_argcount, starred


@dataclass(eq=False)
class _Node:
    """One instruction in the graph of control flow. `handler` is where an exception that it raises goes."""

    name: str
    argument: object = None
    following: "_Node | None" = None
    target: "_Node | None" = None
    handler: "_Node | None" = None

    @property
    def successors(self) -> tuple["_Node | None", ...]:
        return self.following, self.target, self.handler


def _graph(code: CodeType) -> list[_Node]:
    """Return a node for each instruction, the entry first, with fused instructions parted."""
    listing = list(dis.get_instructions(code))
    nodes = [_Node(_SYNONYMS.get(step.opname, step.opname), step.argval) for step in listing]
    at = {step.offset: node for step, node in zip(listing, nodes, strict=True)}
    for entry in dis.Bytecode(code).exception_entries:  # type: ignore[attr-defined]
        for offset in at.keys() & range(entry.start, entry.end):
            at[offset].handler = at[entry.target]
    for step, node, following in zip(listing, nodes.copy(), [*nodes[1:], None], strict=True):
        if step.opname in _CANNOT_RAISE:
            node.handler = None
        if step.opname not in _EXITS:
            node.following = following
        if step.opcode in dis.hasconst:
            node.argument = code.co_consts[step.arg or 0]
        elif step.opcode in dis.hasjrel:
            node.argument = None
            node.target = at[step.argval]
            node.name = node.name.replace("JUMP_FORWARD_IF", "JUMP_IF").replace("JUMP_BACKWARD_IF", "JUMP_IF")
        elif step.opname in _FUSED:
            node.name, second = _FUSED[step.opname]
            node.argument = step.argval[0]
            node.following = _Node(second, step.argval[1], following)
            nodes.append(node.following)
    return nodes


def _past_jumps(node: _Node | None) -> _Node | None:
    """Return the first instruction from here on that does something. An empty endless loop has none."""
    passed = set()
    while node is not None and node.name in _ONLY_GO_ON and node not in passed:
        passed.add(node)
        node = node.target or node.following
    return node


def _skip_jumps(nodes: list[_Node]) -> None:
    onward = {node: _past_jumps(node) for node in nodes}
    for node in nodes:
        node.following, node.target, node.handler = (other and onward[other] for other in node.successors)


def _shorten_test(node: _Node) -> None:
    """Decide at once a test of a value that has just been tested, as in `a and b or c`, on Python 3.11."""
    while node.name.endswith("_OR_POP") and node.target and "JUMP_IF" in node.target.name:
        second = node.target
        if second.name.endswith("NONE"):
            return
        truth = "TRUE" if "TRUE" in node.name else "FALSE"
        jumps_again = truth in second.name
        node.target = second.target if jumps_again else second.following
        if not (jumps_again and second.name.endswith("_OR_POP")):
            node.name = f"POP_JUMP_IF_{truth}"


def _simplify(node: _Node) -> None:
    """Rewrite the instructions from a node on that have several spellings."""
    _shorten_test(node)
    after = node.following
    if node.name == "LOAD_CONST" and after and after.name == "STORE_NAME" and after.argument in _CLASS_BOOKKEEPING:
        node.name = "NOP"
        node.following = after.following
    elif node.name == "LOAD_CONST" and after and after.name == "RETURN_VALUE":
        node.name = "RETURN_CONST"
        node.following = None


def _shuffle(first: _Node) -> tuple[object, _Node | None]:
    """Return the net effect of a run of swaps, stores and pops, and the instruction after it.

    Values are known by their depth in the stack before the run, 0 being the top.
    """
    stack: list[int] = []
    stored: dict[object, int] = {}
    reached = 0
    node: _Node | None = first
    while node and node.name in _SHUFFLES:
        depth = node.argument if isinstance(node.argument, int) else 1
        while len(stack) < depth:
            stack.append(reached)
            reached += 1
        if node.name == "SWAP":
            stack[0], stack[depth - 1] = stack[depth - 1], stack[0]
        elif node.name == "STORE_FAST":
            stored[node.argument] = stack.pop(0)
        else:
            stack.pop(0)
        node = node.following
    return (tuple(sorted(stored.items())), tuple(stack), reached), node


def _merge_shuffles(nodes: list[_Node]) -> None:
    effects = {node: _shuffle(node) for node in nodes if node.name in _SHUFFLES}
    for node, (effect, following) in effects.items():
        node.name = "SHUFFLE"
        node.argument = effect
        node.following = following


def _distances_to_exit(nodes: list[_Node]) -> dict[_Node | None, int]:
    before = defaultdict(list)
    for node in nodes:
        before[node.following].append(node)
        if node.target:
            before[node.target].append(node)
    distances: dict[_Node | None, int] = {None: 0}
    waiting = deque(distances)
    while waiting:
        later = waiting.popleft()
        for node in before[later]:
            if node not in distances:
                distances[node] = distances[later] + 1
                waiting.append(node)
    return distances


def _constant_key(value: object) -> object:
    """Tell apart constants that are equal, such as 1 and 1.0, or 0.0 and -0.0."""
    if isinstance(value, tuple):
        return tuple(map(_constant_key, value))
    if isinstance(value, frozenset):
        return frozenset(map(_constant_key, value))
    if isinstance(value, CodeType):
        return id(value)
    return type(value), value if isinstance(value, int) else repr(value)


def _classes(nodes: list[_Node]) -> dict[_Node | None, int]:
    """Number the nodes so that those which do the same from there on share a number (Moore's algorithm)."""
    # The distances tell apart the terms of a long, repetitive expression at once, and not one in each round.
    distances = _distances_to_exit(nodes)
    keys: list[object] = [(node.name, _constant_key(node.argument), distances.get(node)) for node in nodes]
    count = 0
    while True:
        numbers: dict[object, int] = {}
        classes: dict[_Node | None, int] = {None: -1}
        for node, key in zip(nodes, keys, strict=True):
            classes[node] = numbers.setdefault(key, len(numbers))
        if len(numbers) == count:
            return classes
        count = len(numbers)
        keys = [(classes[node], classes[node.following], classes[node.target], classes[node.handler]) for node in nodes]


def canonical(code: CodeType) -> list[tuple[object, ...]]:
    """Return a code's signature, then each instruction with its argument and the places of those that may follow."""
    entry = _Node("ENTRY")
    nodes = [entry, *_graph(code)]
    entry.following = nodes[1]
    _skip_jumps(nodes)
    for node in nodes:
        _simplify(node)
    for node in nodes:
        if node.name in _OPPOSITE:
            node.name = _OPPOSITE[node.name]
            node.following, node.target = node.target, node.following
    _skip_jumps(nodes)
    _merge_shuffles(nodes)

    classes = _classes(nodes)
    places = {classes[None]: -1, classes[entry]: 0}
    order = [entry]
    for node in order:  # it grows as it is read
        for other in node.successors:
            if other and classes[other] not in places:
                places[classes[other]] = len(order)
                order.append(other)
    listing = [(node.name, node.argument, *(places[classes[other]] for other in node.successors)) for node in order]
    return [signature(code), *listing]
