import signal
import subprocess
import sys

import pytest

INTERRUPTED_COLLECTION = """
import gc, time
from audiobayes.cli import startup

def callback(*_):
    gc.callbacks.clear()
    raise KeyboardInterrupt

startup._unwind_when_stopped()
gc.callbacks.append(callback)
try:
    gc.collect()
    for _ in range(3000):
        time.sleep(0.01)
except KeyboardInterrupt:
    print("stopped")
"""


def test_an_interrupt_during_a_collection_of_garbage_still_stops_the_command():
    done = subprocess.run([sys.executable, "-c", INTERRUPTED_COLLECTION], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("stopped\n", "")


STUCK = """
import hashlib, sys
from audiobayes.audio.output import whole_file
from audiobayes.cli import startup

startup._unwind_when_stopped()
with whole_file(sys.argv[1]):
    print(flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)  # many minutes in which Python takes no step
"""
ORPHANS = """
import time
from audiobayes.tasks import Workers

list(Workers(2).map(lambda _: print("w", flush=True) or time.sleep(600), range(2)))
"""


@pytest.mark.slow
def test_an_interrupt_ends_a_command_that_is_deep_in_compiled_code(tmp_path):
    with subprocess.Popen([sys.executable, "-c", STUCK, tmp_path / "out"], stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.5)
            process.send_signal(signal.SIGTERM)
            assert process.wait(120) == 130
        finally:
            process.kill()
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_no_worker_outlives_a_parent_that_is_killed():
    """The workers share its standard output, which ends only when all have."""
    with subprocess.Popen([sys.executable, "-c", ORPHANS], stdout=subprocess.PIPE, bufsize=0) as process:
        assert process.stdout.read(1) == b"w"
        process.kill()
        process.communicate(timeout=120)
