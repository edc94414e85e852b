"""Put a code object's instructions in a canonical form, which the layout of the source does not affect.

`digests` hashes this form, so that reformatting a function does not outdate its results. The raw bytecode would not
do, because CPython makes some optimisations only within one line. Depending on where the lines break, it fuses
neighbouring instructions, reorders assignments, shortens chains of jumps, and copies a short block instead of jumping
to it.

`canonical_listing` removes those differences in four steps:

1. Build the control-flow graph, with a node for each instruction. Fused instructions are split in two.
2. Bypass unconditional jumps, and give one spelling to whatever has several.
3. Merge the nodes that do the same from there on, which undoes the copying of blocks.
4. List the nodes in breadth-first order, which depends only on the graph.

Stores hold digests of the result. A change to it, even to a name such as "SHUFFLE", needs a new `Digester.edition`.
"""

import dis
from collections import defaultdict, deque
from dataclasses import dataclass
from types import CodeType

from bench.changes import bytecode

_FUSED = {
    "LOAD_FAST_LOAD_FAST": ("LOAD_FAST", "LOAD_FAST"),
    "LOAD_FAST_BORROW_LOAD_FAST_BORROW": ("LOAD_FAST", "LOAD_FAST"),
    "STORE_FAST_LOAD_FAST": ("STORE_FAST", "LOAD_FAST"),
    "STORE_FAST_STORE_FAST": ("STORE_FAST", "STORE_FAST"),
}
"""Each instruction that does the work of two, with those two."""
_SYNONYMS = {"LOAD_FAST_CHECK": "LOAD_FAST", "LOAD_FAST_BORROW": "LOAD_FAST"}
"""Variants between which the compiler chooses, with the name that stands for them all."""
_OPPOSITE_TESTS = {"POP_JUMP_IF_TRUE": "POP_JUMP_IF_FALSE", "POP_JUMP_IF_NOT_NONE": "POP_JUMP_IF_NONE"}
"""Each conditional jump that is replaced by its opposite, with the two branches exchanged."""
_PASS_THROUGH = ("NOP", "EXTENDED_ARG", "NOT_TAKEN", "JUMP_FORWARD", "JUMP_BACKWARD", "JUMP_BACKWARD_NO_INTERRUPT")
"""Instructions that only pass control on to another."""
_EXITS = ("RETURN_VALUE", "RETURN_CONST", "RAISE_VARARGS", "RERAISE")
"""Instructions after which the next one does not run."""
_STACK_MOVES = ("SWAP", "STORE_FAST", "POP_TOP")
"""Instructions that only move values that are on the stack. The compiler may reorder a run of them."""
_CLASS_BOOKKEEPING = ("__doc__", "__firstlineno__", "__static_attributes__")
"""Constants that the compiler stores in a class body, and that say nothing of what the class does."""

_CANNOT_RAISE = {*_STACK_MOVES, *_FUSED, "LOAD_FAST_BORROW"}
"""Instructions for which it does not matter whether they lie inside a `try` block."""
if "LOAD_FAST_CHECK" in dis.opmap:
    # This version of Python has a separate load for a variable that may be unbound, so the plain one cannot raise.
    _CANNOT_RAISE.add("LOAD_FAST")

_NO_NODE = -1
"""The number that stands for a missing successor, where nodes are numbered."""


@dataclass(eq=False)
class _Node:
    """One instruction in the control-flow graph. Nodes are compared and hashed by identity."""

    name: str
    argument: object = None
    following: "_Node | None" = None
    """The instruction that runs next if this one does not jump."""
    target: "_Node | None" = None
    """The instruction to which this one may jump."""
    handler: "_Node | None" = None
    """The instruction that runs next if this one raises an exception."""

    @property
    def successors(self) -> tuple["_Node | None", ...]:
        return self.following, self.target, self.handler


_NodeNumbers = dict[_Node | None, int]


def _build_graph(code: CodeType) -> list[_Node]:
    """Return the nodes of the control-flow graph. The first is an extra one, "ENTRY", which leads to the code."""
    listing = list(dis.get_instructions(code))
    nodes = [
        _Node(_SYNONYMS.get(instruction.opname, instruction.opname), instruction.argval) for instruction in listing
    ]
    node_at = {instruction.offset: node for instruction, node in zip(listing, nodes, strict=True)}
    for entry in bytecode.exception_table(code):
        for offset in node_at.keys() & range(entry.start, entry.end):
            node_at[offset].handler = node_at[entry.target]

    second_halves = []
    next_nodes = [*nodes[1:], None]
    for instruction, node, next_node in zip(listing, nodes, next_nodes, strict=True):
        if instruction.opname in _CANNOT_RAISE:
            node.handler = None
        if instruction.opname not in _EXITS:
            node.following = next_node
        if instruction.opcode in dis.hasconst:
            node.argument = bytecode.constant(code, instruction)
        elif instruction.opcode in dis.hasjrel:
            # A jump's distance and direction depend on the order of the blocks, so only the edge is kept.
            node.argument = None
            node.target = node_at[instruction.argval]
            node.name = node.name.replace("JUMP_FORWARD_IF", "JUMP_IF").replace("JUMP_BACKWARD_IF", "JUMP_IF")
        elif instruction.opname in _FUSED:
            node.name, second_name = _FUSED[instruction.opname]
            node.argument, second_argument = instruction.argval
            node.following = _Node(second_name, second_argument, following=next_node)
            second_halves.append(node.following)
    return [_Node("ENTRY", following=nodes[0]), *nodes, *second_halves]


def _first_effective(node: _Node | None) -> _Node | None:
    """Return the first instruction from `node` on that does more than pass control on.

    An empty endless loop has none, and gives one of its own instructions.
    """
    passed = set()
    while node is not None and node.name in _PASS_THROUGH and node not in passed:
        passed.add(node)
        node = node.target or node.following
    return node


def _bypass_jumps(nodes: list[_Node]) -> None:
    """Point every edge past any unconditional jumps and padding."""
    destination = {node: _first_effective(node) for node in [*nodes, None]}
    for node in nodes:
        node.following = destination[node.following]
        node.target = destination[node.target]
        node.handler = destination[node.handler]


def _thread_conditional_jump(node: _Node) -> None:
    """Send a jump past a second test of the same value, whose outcome is already known (jump threading).

    Python 3.11 compiles `a and b or c` with JUMP_IF_FALSE_OR_POP and JUMP_IF_TRUE_OR_POP, which leave the tested
    value on the stack when they jump. It threads them itself only if they are on one line.
    """
    while node.name.endswith("_OR_POP") and node.target and "JUMP_IF" in node.target.name:
        second_test = node.target
        if second_test.name.endswith("NONE"):
            return  # It tests for None, not for truth.
        known_truth = "TRUE" if "TRUE" in node.name else "FALSE"
        second_jumps = known_truth in second_test.name
        node.target = second_test.target if second_jumps else second_test.following
        value_stays_on_stack = second_jumps and second_test.name.endswith("_OR_POP")
        if not value_stays_on_stack:
            node.name = f"POP_JUMP_IF_{known_truth}"


def _simplify_constant_load(node: _Node) -> None:
    """Drop the storing of a class's bookkeeping, and spell the return of a constant as one instruction."""
    consumer = node.following
    if node.name != "LOAD_CONST" or consumer is None:
        return
    if consumer.name == "STORE_NAME" and consumer.argument in _CLASS_BOOKKEEPING:
        node.name = "NOP"
        node.following = consumer.following
    elif consumer.name == "RETURN_VALUE":
        node.name = "RETURN_CONST"
        node.following = None


def _unify_spellings(nodes: list[_Node]) -> None:
    for node in nodes:
        _thread_conditional_jump(node)
        _simplify_constant_load(node)
    # Conditional jumps are turned round only now, because threading may have made new ones.
    for node in nodes:
        if node.name in _OPPOSITE_TESTS:
            node.name = _OPPOSITE_TESTS[node.name]
            node.following, node.target = node.target, node.following


def _simulate_stack_moves(first: _Node) -> tuple[object, _Node | None]:
    """Return the net effect of the run of swaps, stores and pops that starts at `first`, and the node after the run.

    A value is identified by its depth in the stack before the run, 0 being the top. The effect is a plain tuple of:
    the value that each variable ends up with, those of the touched values that stay on the stack (top first), and the
    number of values touched.
    """
    stack: list[int] = []
    variables: dict[object, int] = {}
    touched = 0
    node: _Node | None = first
    while node and node.name in _STACK_MOVES:
        # SWAP n exchanges the top value with the nth. The other two need only the top one.
        depth = node.argument if isinstance(node.argument, int) else 1
        while len(stack) < depth:
            stack.append(touched)
            touched += 1
        if node.name == "SWAP":
            stack[0], stack[depth - 1] = stack[depth - 1], stack[0]
        elif node.name == "STORE_FAST":
            variables[node.argument] = stack.pop(0)
        else:
            stack.pop(0)
        node = node.following
    effect = (tuple(sorted(variables.items())), tuple(stack), touched)
    return effect, node


def _merge_stack_moves(nodes: list[_Node]) -> None:
    """Replace each run of swaps, stores and pops by one node, "SHUFFLE", whose argument is the run's net effect."""
    runs = {node: _simulate_stack_moves(node) for node in nodes if node.name in _STACK_MOVES}
    for node, (effect, after_run) in runs.items():
        node.name = "SHUFFLE"
        node.argument = effect
        node.following = after_run


def _distances_to_exit(nodes: list[_Node]) -> _NodeNumbers:
    """Return the fewest steps from each node to the end of the code, exceptions aside. An endless loop gets none."""
    predecessors = defaultdict(list)
    for node in nodes:
        predecessors[node.following].append(node)
        if node.target:
            predecessors[node.target].append(node)
    # Search breadth first and backwards from None, which is what follows every exit.
    distances: _NodeNumbers = {None: 0}
    queue = deque(distances)
    while queue:
        successor = queue.popleft()
        for node in predecessors[successor]:
            if node not in distances:
                distances[node] = distances[successor] + 1
                queue.append(node)
    return distances


def _argument_key(value: object) -> object:
    """Return a hashable key that tells apart even constants that compare equal, such as 1 and 1.0, or 0.0 and -0.0."""
    if isinstance(value, tuple):
        return tuple(map(_argument_key, value))
    if isinstance(value, frozenset):
        return frozenset(map(_argument_key, value))
    if isinstance(value, CodeType):
        return id(value)
    if isinstance(value, int):
        return type(value), value  # `repr` refuses a very long integer.
    return type(value), repr(value)


def _equivalence_classes(nodes: list[_Node]) -> _NodeNumbers:
    """Number the nodes so that those which do the same from there on share a number.

    This is Moore's algorithm for minimising a finite automaton. Nodes start in one class if they hold the same
    instruction. Each round splits the classes whose members have successors in different classes, until none splits.
    """
    # The distances tell apart the terms of a long, repetitive expression at once. Otherwise each would take a round.
    distances = _distances_to_exit(nodes)
    keys: list[object] = [(node.name, _argument_key(node.argument), distances.get(node)) for node in nodes]
    class_count = 0
    while True:
        class_of_key: dict[object, int] = {}
        classes: _NodeNumbers = {None: _NO_NODE}
        for node, key in zip(nodes, keys, strict=True):
            classes[node] = class_of_key.setdefault(key, len(class_of_key))
        if len(class_of_key) == class_count:
            return classes
        class_count = len(class_of_key)
        keys = [(classes[node], classes[node.following], classes[node.target], classes[node.handler]) for node in nodes]


def _breadth_first_rows(entry: _Node, classes: _NodeNumbers) -> bytecode.Listing:
    """Return a row for one node of each equivalence class that can be reached from the entry."""
    row_of_class = {_NO_NODE: _NO_NODE, classes[entry]: 0}
    ordered = [entry]
    for node in ordered:  # The list is also the search's queue, and grows during the loop.
        for successor in node.successors:
            if successor and classes[successor] not in row_of_class:
                row_of_class[classes[successor]] = len(ordered)
                ordered.append(successor)

    rows: bytecode.Listing = []
    for node in ordered:
        successor_rows = [row_of_class[classes[successor]] for successor in node.successors]
        rows.append((node.name, node.argument, *successor_rows))
    return rows


def canonical_listing(code: CodeType) -> bytecode.Listing:
    """Return the code's signature, and then a row (name, argument, following, target, handler) for each instruction.

    The last three are the positions of its successors among the instructions, or -1 where it has none.
    """
    nodes = _build_graph(code)
    _bypass_jumps(nodes)
    _unify_spellings(nodes)
    _bypass_jumps(nodes)  # Dropping the bookkeeping of a class has left new NOPs.
    _merge_stack_moves(nodes)
    classes = _equivalence_classes(nodes)
    return [bytecode.signature(code), *_breadth_first_rows(nodes[0], classes)]
