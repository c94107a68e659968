import os
import subprocess
import sys

import pytest
from audiobayes.audio import InputError
from audiobayes.inference import keep_compiled_code

SCRIPT = """
import sys, jax
from audiobayes.inference import keep_compiled_code

hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("/cache_hits")))
jax.numpy.sin(1.0)  # the call must work even after something has been compiled
keep_compiled_code(sys.argv[1])
jax.jit(lambda key: jax.random.gamma(key, 2.0, (3,)))(jax.random.key(0))
print(sum(hits))
"""


@pytest.mark.slow
def test_a_second_run_finds_what_the_first_compiled_and_replaces_what_was_cut(tmp_path):
    command = [sys.executable, "-c", SCRIPT, str(tmp_path / "new folder")]
    first, second = (int(subprocess.run(command, capture_output=True, check=True).stdout) for _ in range(2))
    assert first == 0 < second
    sizes = {entry: entry.stat().st_size for entry in tmp_path.glob("*/jax/*-cache")}
    for entry, size in sizes.items():
        os.truncate(entry, size // 2)
    assert not subprocess.run(command, capture_output=True, check=True).stderr
    assert max(entry.stat().st_size / size for entry, size in sizes.items() if entry.exists()) > 0.9


@pytest.mark.slow
def test_the_folder_keeps_to_its_limit_and_leaves_other_files_alone(tmp_path):
    (tmp_path / "jax").mkdir()
    (tmp_path / "mine-cache").write_bytes(bytes(10**6))
    (tmp_path / "jax" / "stale-cache").write_bytes(bytes(10**6))
    (tmp_path / "jax" / "stale-atime").write_bytes(bytes(8))
    limited = os.environ | {"AUDIOBAYES_CACHE_MB": "1"}
    subprocess.run([sys.executable, "-c", SCRIPT, str(tmp_path)], env=limited, check=True)
    assert 0 < sum(path.stat().st_size for path in tmp_path.glob("jax/*-cache")) < 10**6
    assert (tmp_path / "mine-cache").exists()


def test_a_folder_that_cannot_be_made_is_named_and_an_empty_setting_turns_it_off(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    before = dict(os.environ)
    with pytest.raises(InputError, match="cannot be kept in"):
        keep_compiled_code(tmp_path / "file" / "cache")
    monkeypatch.setenv("AUDIOBAYES_CACHE", "")
    assert keep_compiled_code() is None
    assert os.environ == before | {"AUDIOBAYES_CACHE": ""}
