"""The built-in problems, each stated through the public API. docs/gallery.md defines and draws them.

To add one, write a function that returns a `Problem`, decorate it with `@PROBLEMS.add`, and export it from
`bench.problems`. The decorator takes a check for each parameter, and names the problem by its label, such as
"annulus(p=3)". `bench list` prints the first line of the function's docstring.

Take care when tidying these modules. A user's problem may hold parts of a built-in, and stores keep digests of those.
To change any of the following makes users' results look outdated (see tests/service/test_stable_digests.py):

- a built-in's signature, annotations included, or its checks;
- the qualified name of a function or lambda that a problem holds, or that serves as a check;
- the variables in the closure of such a function.
"""

from functools import partial

from bench.errors import real
from bench.problems.problem import Problem
from bench.registry import Registry

PROBLEMS = Registry("problem", Problem)
positive = partial(real, above=0)
"""The check for a parameter that must be a finite number greater than 0."""
