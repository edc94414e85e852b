"""Semi-coarsening multigrid with line smoothing, for anisotropy whose direction varies."""
