import subprocess
import sys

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
