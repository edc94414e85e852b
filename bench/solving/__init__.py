"""Solve one task: run a method under the clock, stop it, and judge and measure its answer.

Start reading at `harness`, which calls on the rest:

    options, criteria          what the study asks for
    execution, attempt         one timed run, and its record or checkpoint
    stopping, monitor          when a driven method has succeeded, or never will
    tolerance_search           what to ask of a self-stopping method
    accuracy, flux_accuracy    how far an iterate is from the exact discrete solution
    verdict, judge, messages   the limits on an answer, its status, and the words for that
    measuring, quantities      building the result
    result, solution, replay   the result's numbers, its operations and its history
    snapshots                  the iterates along the way, and their errors
    node_sampling              a peak that lies on a curve of a graded grid
    node_fields, saving        its flux density, and its files
    single, phases             `bench.solve`, and what a caller is told of a task's progress

These terms are used throughout:

- A *task* is one method on one problem and grid, at one ω and one tolerance. It may take several *runs*.
- A *driven* method is advanced by the harness, and a *self-stopping* one solves in a single call. See
  `bench.methods.base`.
- *The box* is the stencil's (m, n) rectangle of nodes, which holds all the unknowns.
- The *residual norm* is ‖D⁻¹(f - Au)‖₂, where D is the diagonal of A. The *relative residual* is that divided by
  `system.scale`, which is normally ‖D⁻¹f‖₂.
- The *iteration error* is max |u - u*| as a share of the range of u*, the exact solution of the discrete equations.
"""
