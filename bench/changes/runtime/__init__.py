"""Watch tasks as they run, to learn which modules, files and environment variables they really use."""
