"""The cache of libraries, and the choice of a compiler."""

import errno
import os
import shutil
import sys
from types import SimpleNamespace

import pytest

from qpx_backends.fused.cpu import cache, compiler

posix = pytest.mark.skipif(os.name != "posix", reason="needs a POSIX shell")


@pytest.fixture(autouse=True)
def entry(tmp_path, monkeypatch):
    monkeypatch.setenv("QPX_CACHE_DIR", str(tmp_path / "cache"))
    return cache.entry_for("key", ".so")


@pytest.fixture(params=["hard links", "no hard links"])
def file_system(request, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    if request.param == "no hard links":
        monkeypatch.setattr(os, "link", refuse)


def test_a_sound_entry_is_never_replaced(entry, file_system):
    cache.save(b"first", entry)
    inode = entry.stat().st_ino
    cache.save(b"second", entry)
    assert (cache.read(entry), entry.stat().st_ino) == (b"first", inode)
    assert list(entry.parent.iterdir()) == [entry]


@pytest.mark.parametrize("kept", [0, 3, 36])
def test_a_damaged_entry_gives_way(entry, file_system, kept):
    cache.save(b"first", entry)
    entry.write_bytes(entry.read_bytes()[:kept])
    assert cache.read(entry) is None
    cache.save(b"second", entry)
    assert cache.read(entry) == b"second"
    assert list(entry.parent.iterdir()) == [entry]


def test_an_entry_that_another_process_has_just_mended_keeps_its_file(entry, monkeypatch):
    cache.save(b"mended", entry)
    verdicts = [cache._sound_content, lambda _: None]  # it was damaged at the first look
    with entry.open("rb") as loaded, monkeypatch.context() as patch:
        patch.setattr(cache, "_sound_content", lambda file: verdicts.pop()(file))
        cache.save(b"ours", entry)
        assert os.fstat(loaded.fileno()).st_nlink == 1
    assert cache.read(entry) == b"ours"


def test_on_windows_the_cache_is_in_the_profile_and_is_trusted_only_there(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.delattr(os, "geteuid", raising=False)
    monkeypatch.delenv("USERPROFILE", raising=False)
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path / "local"))
    assert cache.cached("key", lambda: b"outside") == b"outside"
    monkeypatch.delenv("QPX_CACHE_DIR")
    assert [cache.cached("key", text.encode) for text in "ab"] == [b"a", b"a"]
    assert [file.parent for file in tmp_path.rglob("*.bin")] == [tmp_path / "local" / "qpx"]


def test_the_cache_may_be_the_current_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("QPX_CACHE_DIR", ".")
    assert os.path.samefile(os.path.dirname(compiler.load("int here;")._name), tmp_path)


def test_parts_are_linked_into_one_library():
    source = """
    #if !PART
    int half(void);
    int answer(void) { return 2 * half(); }
    #endif
    #if !defined(PART) || PART == 1
    int half(void) { return 21; }
    #endif
    """
    assert compiler.load(source, parts=2).answer() == 42


@posix
@pytest.mark.skipif(not shutil.which("gcc"), reason="needs GCC")
def test_a_cc_that_does_not_work_is_passed_over(tmp_path, monkeypatch):
    (tmp_path / "cc").write_text(f"#!/bin/sh\necho called >> {tmp_path}/calls; exit 1")
    (tmp_path / "cc").chmod(0o700)
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    for _ in range(2):  # as in two processes
        compiler._first_that_works.cache_clear()
        assert compiler.find_compiler() == (shutil.which("gcc"),)
    assert (tmp_path / "calls").read_text() == "called\n"


@posix
def test_cc_may_be_a_path_with_spaces_but_must_be_a_command(tmp_path, monkeypatch):
    (named := tmp_path / "my cc").symlink_to(sys.executable)
    monkeypatch.setenv("CC", str(named))
    assert compiler.find_compiler() == (str(named),)
    monkeypatch.setenv("CC", "cc '-O1")
    with pytest.raises(compiler.CompilerError, match=r"CC=.* is not a command"):
        compiler.find_compiler()
