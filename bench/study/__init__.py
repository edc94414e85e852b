"""A study: its axes and tasks, its file, and the fingerprints that show when it has changed."""
