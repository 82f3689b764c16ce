"""A command stops on a signal, whichever thread receives it and whatever the main thread is doing."""

import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.posix

SCRIPT = """
import ctypes, signal, sys, threading, typer
from gpudecode.cli import signals
from gpudecode.cli.ending import orderly_ending

def signal_this_thread():
    signal.pthread_kill(threading.get_ident(), {number})

def wait_where_no_signal_interrupts():
    signals._GRACE = 0.3
    mutex = ctypes.create_string_buffer(64)
    lock = ctypes.CDLL(None).pthread_mutex_lock
    ctypes.CDLL(None).pthread_mutex_init(mutex, None)
    lock(mutex)
    lock(mutex)

try:
    with orderly_ending():
        threading.Timer(0.3, signal_this_thread).start()
        {wait}
except typer.Exit as end:
    sys.exit(end.exit_code)
"""


def stopped(number, wait):
    script = SCRIPT.format(number=int(number), wait=wait)
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60, check=False)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_that_another_thread_receives_unwinds_a_waiting_command(number, status):
    result = stopped(number, "threading.Event().wait()")
    assert (result.returncode, result.stderr) == (status, "stopped; the same command takes up what is left\n")


def test_a_command_that_hangs_in_a_library_leaves_after_the_grace_period():
    assert stopped(signal.SIGTERM, "wait_where_no_signal_interrupts()").returncode == 143
