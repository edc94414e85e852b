"""Geometric multigrid, for constant coefficients with fixed edges."""
