"""A user's functions: tracing them, checking them, and caching what they compile to."""
