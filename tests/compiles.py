import contextlib

import jax


@contextlib.contextmanager
def count_compiles():
    """A list that gets an entry for each compilation, in any thread."""
    compiles = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            compiles.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiles
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
