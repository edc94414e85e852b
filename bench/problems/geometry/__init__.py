"""Where a problem's walls cut its grid, and the calculus of fields on what is left."""
