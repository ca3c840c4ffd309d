"""One run at a time in a folder, whether or not the file system has locks."""

import errno
import fcntl
import subprocess
import sys

import pytest

import oed
from oed.study import lock

HOLDER = """
import sys, time
from pathlib import Path
from oed.study import lock
lock.fcntl.flock = lambda *_: None
if sys.argv[2] == "elsewhere":
    lock._host = lambda: "another node"
held = lock.FolderLock(Path(sys.argv[1]))
print(flush=True)
time.sleep(60)
"""


@pytest.fixture
def no_flock(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)


def test_a_folder_is_free_again_when_its_run_ends(tmp_path):
    with lock.FolderLock(tmp_path), pytest.raises(oed.InputError, match="another run"):
        lock.FolderLock(tmp_path)
    lock.FolderLock(tmp_path).close()
    assert [path.name for path in tmp_path.iterdir()] == [".lock"]


@pytest.mark.parametrize("place", ["here", "elsewhere"])
def test_without_flock_a_live_run_keeps_its_folder_and_a_dead_one_does_not(
    place, tmp_path, no_flock
):
    line = [sys.executable, "-c", HOLDER, str(tmp_path), place]
    with subprocess.Popen(line, stdout=subprocess.PIPE) as holder:
        try:
            holder.stdout.readline()
            with pytest.raises(oed.InputError, match="another run"):
                lock.FolderLock(tmp_path)
        finally:
            holder.kill()
    lock.FolderLock(tmp_path).close()


def test_the_folder_of_a_node_that_went_down_is_taken_over(tmp_path, monkeypatch, no_flock):
    monkeypatch.setattr(lock, "SECONDS_OF_SILENCE", 0.2)
    (tmp_path / ".owner").write_text("another node|12 345\n67")
    with lock.FolderLock(tmp_path):
        assert "another node" not in (tmp_path / ".owner").read_text()
