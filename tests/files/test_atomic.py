"""Power cuts, Windows and network shares, all simulated."""

import errno
import os
import shutil
import stat
import sys
import time
from pathlib import Path

import pytest

from xdims.errors import ExistsError, WriteError
from xdims.files import atomic

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="simulated on Linux")


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(atomic, "_PAUSES", (0,) * 5)


@pytest.fixture
def two_steps(monkeypatch):
    monkeypatch.setattr(atomic, "_exchange", lambda *paths: False)


@pytest.fixture(params=["file.nc", "folder.zarr"])
def target(request, tmp_path):
    return tmp_path / request.param


def content(path):
    return Path(path, "a/b") if Path(path).suffix == ".zarr" else Path(path)


def write(target, text, overwrite=True, meanwhile=lambda: None):
    with atomic.staged(str(target), overwrite=overwrite) as aside:
        content(aside).parent.mkdir(parents=True, exist_ok=True)
        content(aside).write_text(text)
        meanwhile()


def refuse_moves(monkeypatch, is_refused):
    for name in ("rename", "replace", "link"):

        def move(source, to, real=getattr(os, name)):  # noqa: B008
            if is_refused(Path(source), Path(to)):
                raise PermissionError(errno.EACCES, "Access is denied")
            real(source, to)

        monkeypatch.setattr(os, name, move)


def test_all_is_flushed_before_the_swap_and_the_parent_after(target, monkeypatch):
    write(target, "old")
    flushed = {}

    def fsync(handle):
        flushed[os.fstat(handle).st_ino] = content(target).read_text()

    monkeypatch.setattr(os, "fsync", fsync)
    write(target, "new")
    before = {path.stat().st_ino: "old" for path in (target, *target.rglob("*"))}
    assert flushed == before | {target.parent.stat().st_ino: "new"}


def test_new_parents_are_flushed(tmp_path, monkeypatch):
    flushed = set()
    monkeypatch.setattr(os, "fsync", lambda handle: flushed.add(os.fstat(handle).st_ino))
    write(tmp_path / "a/b/c.nc", "new")
    assert flushed == {path.stat().st_ino for path in (tmp_path, *tmp_path.rglob("*"))}


def test_a_fault_on_flushing_fails_the_write_but_a_lack_of_flushing_does_not(target, monkeypatch):
    def fsync(handle):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fsync)
    code = errno.EINVAL
    write(target, "old")
    code = errno.ENOSPC
    with pytest.raises(OSError, match="No space"):
        write(target, "new")
    assert (content(target).read_text(), os.listdir(target.parent)) == ("old", [target.name])


def test_the_work_folder_is_private_only_for_private_data(target):
    """On Windows, what is made in a folder of mode 0o700 stays private."""
    modes = []

    def look():
        modes.extend(stat.S_IMODE(x.stat().st_mode) for x in target.parent.glob(".xdims-*"))

    mask = os.umask(0o022)
    try:
        write(target, "shared", meanwhile=look)
        target.chmod(0o700)
        write(target, "private", meanwhile=look)
    finally:
        os.umask(mask)
    assert modes == [0o755, 0o700]


def test_a_folder_that_denies_writing_is_tried_once(target, monkeypatch):
    tries = []

    def mkdir(path, *_):
        tries.extend([path] * (".xdims-" in path))
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(os, "mkdir", mkdir)
    with pytest.raises(PermissionError):
        write(target, "new")
    assert len(tries) == 1


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_rename_refused_for_a_moment_is_retried(target, overwrite, monkeypatch, two_steps):
    if overwrite:
        write(target, "old")
    refusals = iter([True] * 4)
    refuse_moves(monkeypatch, lambda source, to: to == target and next(refusals, False))
    write(target, "new", overwrite)
    assert (content(target).read_text(), os.listdir(target.parent)) == ("new", [target.name])


def test_a_finished_write_stays_in_sight_if_the_target_is_held(target, monkeypatch, two_steps):
    write(target, "old")
    refuse_moves(monkeypatch, lambda *paths: target in paths)
    with pytest.raises(WriteError) as error:
        write(target, "new")
    (kept,) = set(target.parent.iterdir()) - {target}
    assert str(kept) in str(error.value)
    assert not kept.name.startswith(".")
    assert (content(target).read_text(), content(kept).read_text()) == ("old", "new")


def test_a_finished_write_that_cannot_move_stays_until_one_succeeds(target, monkeypatch, two_steps):
    write(target, "old")
    with monkeypatch.context() as patch:
        refuse_moves(patch, lambda source, to: source.stem == "new")
        with pytest.raises(WriteError) as error:
            write(target, "new")
    with pytest.raises(ExistsError):
        write(target, "refused", overwrite=False)
    (kept,) = target.parent.glob(".xdims-*/new*")
    assert str(kept) in str(error.value)
    assert (content(target).read_text(), content(kept).read_text()) == ("old", "new")
    write(target, "newer")
    assert os.listdir(target.parent) == [target.name]


def test_superseded_data_never_comes_back(tmp_path, monkeypatch, two_steps):
    write(target := tmp_path / "a.zarr", "old")
    with monkeypatch.context() as patch:  # the clean-up gets nowhere
        refuse_moves(patch, lambda *paths: target not in paths)
        patch.setattr(shutil, "rmtree", lambda *args, **kwargs: None)
        write(target, "new")
    assert list(tmp_path.glob(".xdims-*/old"))
    shutil.rmtree(target)
    atomic.restore(str(target))
    atomic.recover(str(target))
    assert os.listdir(tmp_path) == []


@pytest.fixture(params=[errno.ENOTSUP, errno.ENOSYS, errno.ENOLCK])
def no_locks(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr("fcntl.flock", flock)


def test_without_locks_one_write_spares_another(target, no_locks):
    write(target, "last", meanwhile=lambda: write(target, "first"))
    assert (content(target).read_text(), os.listdir(target.parent)) == ("last", [target.name])


def test_without_locks_a_dead_swap_is_undone_and_cleared_after_a_day(
    tmp_path, no_locks, two_steps, monkeypatch
):
    write(target := tmp_path / "a.zarr", "old")
    with monkeypatch.context() as patch:
        refuse_moves(patch, lambda source, to: to == target and 1 / 0)
        patch.setattr(atomic, "_clear", lambda work, lock, target: lock.close())
        with pytest.raises(ZeroDivisionError):
            write(target, "new")
    assert not target.exists()
    atomic.restore(str(target))
    assert (content(target).read_text(), len(os.listdir(tmp_path))) == ("old", 2)
    later = time.time() + 25 * 3600
    monkeypatch.setattr(time, "time", lambda: later)
    atomic.recover(str(target))
    assert os.listdir(tmp_path) == ["a.zarr"]


def test_a_write_whose_folder_was_cleared_is_not_swapped_in(tmp_path):
    """As by a machine that does not see this one's locks."""
    write(target := tmp_path / "a.zarr", "old")

    def clear():
        (work,) = tmp_path.glob(".xdims-*")
        shutil.rmtree(work)
        (work / "new.zarr").mkdir(parents=True)  # as Zarr does for its next chunk

    with pytest.raises(OSError, match="removed"):
        write(target, "new", meanwhile=clear)
    assert content(target).read_text() == "old"
