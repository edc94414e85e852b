"""Spare Numba the work that this package's kernels do not need, which shortens the wait for a first answer.

Numba optimises every function that it compiles, and makes machine code of it. A helper is then copied into each kernel
that calls it, and is optimised and made into machine code again there. Only that copy ever runs. So `HelperCompiler`
leaves a helper as the plain instructions that its callers copy, and `KernelCompiler` optimises the whole just once.

This rests on private methods of Numba's code libraries. If one is missing, Numba does all its usual work.
"""

import gc
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

from llvmlite import binding
from numba import types
from numba.core.compiler import Compiler

from kernels.cache import Dispatcher

Library: TypeAlias = Any
"""Numba's `CodeLibrary`, which holds the LLVM module of one compiled function."""
Module: TypeAlias = Any
"""An LLVM module, as llvmlite's `ModuleRef`."""

_PRIVATE_NAMES = ("_optimize_functions", "_optimize_final_module", "_finalize_final_module", "_final_module")
"""What this module replaces or reads on a library."""


class _LeanCompiler(Compiler):
    """Numba's compiler, with a code library that a subclass adjusts."""

    def compile_extra(self, function: Callable[..., object]) -> object:
        if self.state.library is None:
            library = self.state.targetctx.codegen().create_library(function.__qualname__)
            library.enable_object_caching()
            has_private_names = all(hasattr(library, name) for name in _PRIVATE_NAMES)
            if has_private_names and hasattr(library.codegen, "_module_pass_manager"):
                # Numba would first optimise each function by itself, which the passes over the module do again.
                library._optimize_functions = partial(_set_layout, library)
                self.adjust(library)
            self.state.library = library
        return super().compile_extra(function)

    def adjust(self, library: Library) -> None:
        raise NotImplementedError


class KernelCompiler(_LeanCompiler):
    """Compiles a function that Python calls."""

    def adjust(self, library: Library) -> None:
        optimise_as_usual = library._optimize_final_module

        def optimise_once() -> None:
            # Numba makes an earlier round too, so as to prune the counting of references, which kernels do not do.
            manager = library.codegen._module_pass_manager()
            if not isinstance(manager, tuple):  # Before version 0.62, Numba used an older interface of LLVM.
                optimise_as_usual()
                return
            passes, builder = manager
            passes.run(library._final_module, builder)

        library._optimize_final_module = optimise_once


class HelperCompiler(_LeanCompiler):
    """Compiles a function that only other compiled functions call."""

    def adjust(self, library: Library) -> None:
        finalise = library._finalize_final_module

        def finalise_variables_only() -> None:
            # Numba writes to a global variable of each function, so machine code is made of a module with just those.
            instructions = library._final_module
            library._final_module = _variables_of(instructions)
            finalise()
            library._final_module = instructions

        library._optimize_final_module = lambda: None
        library._finalize_final_module = finalise_variables_only


def _set_layout(library: Library, module: Module) -> None:
    module.data_layout = library._final_module.data_layout


def _variables_of(module: Module) -> Module:
    """Return a module that defines only the given module's common variables, which are shared by name."""
    common = [str(variable) for variable in module.global_variables if variable.linkage == binding.Linkage.common]
    variables = binding.parse_assembly("\n".join(common))
    variables.triple = module.triple
    variables.data_layout = module.data_layout
    return variables


def ignore_literals(dispatcher: Dispatcher) -> None:
    """Have a helper compiled for the types of its arguments alone.

    To Numba each constant is a type of its own, for which it would compile the helper again. That gains nothing, since
    LLVM makes use of the constant anyway when it inlines the call.
    """
    if not hasattr(dispatcher, "get_call_template"):
        return
    numbas_template = dispatcher.get_call_template

    def for_plain_types(arguments: Sequence[object], keywords: Mapping[str, object]) -> object:
        plain_keywords = {name: types.unliteral(each) for name, each in keywords.items()}
        return numbas_template(tuple(map(types.unliteral, arguments)), plain_keywords)

    dispatcher.get_call_template = for_plain_types


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Compiling makes millions of objects, and Python would spend a tenth of the time in searching them for cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
