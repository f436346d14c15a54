"""Stopping a batch job as Ctrl-C would."""

import os
import signal
import socket
import sys
import threading
import time

import jax

INTERRUPTED = 130
_GRACE_SECONDS = 3


def stop_on_sigterm() -> None:
    """Call it after ``jax.distributed.initialize``, whose own handler only logs the signal."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if jax.distributed.is_initialized() and jax.process_count() > 1:
        # A process may be waiting for a peer that has stopped, where no handler can run.
        ends = socket.socketpair()
        ends[1].setblocking(False)
        signal.set_wakeup_fd(ends[1].fileno())
        # The first process goes last, as the others abort when they lose it.
        seconds = _GRACE_SECONDS + 2 * (jax.process_index() == 0)
        threading.Thread(target=_exit_after_a_signal, args=(ends, seconds), daemon=True).start()


def _exit_after_a_signal(ends: tuple[socket.socket, socket.socket], seconds: float) -> None:
    while ends[0].recv(1)[0] not in (signal.SIGINT, signal.SIGTERM):
        pass
    time.sleep(seconds)
    sys.stdout.flush()
    os._exit(INTERRUPTED)
