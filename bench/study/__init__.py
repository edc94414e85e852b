"""A study: its axes and tasks, its file, what its results depend on, and how it fits a store."""
