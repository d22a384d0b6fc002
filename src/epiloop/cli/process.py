"""Settings for a process that runs one command and ends, which a library may not make."""

import atexit
import gc

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def shorten_start_and_exit() -> None:
    """Spare the garbage collector the libraries' many objects."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
