"""Notice what has changed since a result was stored: the user's code, what that reads, or this package."""
