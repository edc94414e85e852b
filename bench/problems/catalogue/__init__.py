"""The built-in problems, each stated through the public API."""

from functools import partial

from bench.errors import real
from bench.problems.problem import Problem
from bench.registry import Registry

PROBLEMS = Registry("problem", Problem)
positive = partial(real, above=0)
