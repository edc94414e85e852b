"""One task: run a method under watch and the clock, then measure what it returned."""
