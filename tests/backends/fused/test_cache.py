"""The cache of libraries, and the choice of a compiler."""

import errno
import os
import re
import shutil
import sys
from types import SimpleNamespace

import pytest

from qpx.cli import main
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
    with pytest.warns(RuntimeWarning, match="outside your profile"):
        assert cache.cached("key", lambda: b"outside") == b"outside"
    monkeypatch.delenv("QPX_CACHE_DIR")
    assert [cache.cached("key", text.encode) for text in "ab"] == [b"a", b"a"]
    assert [file.parent for file in tmp_path.rglob("*.bin")] == [tmp_path / "local" / "qpx"]


def others_can_write(folder, monkeypatch):
    folder.mkdir()
    folder.chmod(0o775)


def another_owns(folder, monkeypatch):
    folder.mkdir(mode=0o700)
    if os.geteuid() == 0:
        os.chown(folder, 12345, -1)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: 12345)


def noexec(folder, monkeypatch):
    monkeypatch.setattr(os, "statvfs", lambda _: SimpleNamespace(f_flag=os.ST_NOEXEC))


def a_file(folder, monkeypatch):
    folder.write_text("a file where the folder should be")


@pytest.mark.skipif(sys.platform != "linux", reason="the flags of mounts are Linux's")
@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (others_can_write, "other users can write to it.*chmod go-w"),
        (another_owns, "another user owns it.*QPX_CACHE_DIR"),
        (noexec, "mounted noexec.*QPX_CACHE_DIR"),
        (a_file, "cannot be written.*QPX_CACHE_DIR"),
    ],
)
def test_a_refused_folder_is_named_once_with_the_remedy(spoil, said, entry, monkeypatch, capsys):
    spoil(entry.parent, monkeypatch)
    with pytest.warns(RuntimeWarning, match=said) as caught:
        for number in (1, 2):
            assert compiler.load(f"int answer(void) {{ return {number}; }}").answer() == number
    assert len(caught) == 1 and str(entry.parent) in str(caught[0].message)
    assert spoil is noexec or not list(entry.parent.glob("*"))
    assert main(["backends", "--compile"]) == 2
    printed = capsys.readouterr()
    assert re.search(said, printed.err) and not printed.out


def test_the_entries_longest_unused_make_room_and_other_files_stay(entry, monkeypatch):
    monkeypatch.setenv("QPX_CACHE_MB", "1")
    entries, quarter = [cache.entry_for(k, ".bin") for k in range(5)], bytes(2**18 - 32)
    for k, each in enumerate(entries[:4]):
        cache.save(quarter, each)
        os.utime(each, (k, k))
    (notes := entry.with_name("notes.bin")).write_bytes(bytes(2**21))
    os.utime(notes, (0, 0))
    assert all(each.exists() for each in entries[:4])  # exactly the limit
    assert cache.read(entries[0]) == quarter
    cache.save(b"one more", entries[4])
    assert set(entry.parent.iterdir()) == {*entries, notes} - {entries[1]}
    monkeypatch.setenv("QPX_CACHE_MB", "1G")
    with pytest.raises(ValueError, match="QPX_CACHE_MB"):
        cache.save(b"", entry)


@posix
def test_a_library_on_a_network_is_loaded_from_a_copy(entry, monkeypatch):
    """Another machine may remove the entry."""
    monkeypatch.setattr(cache, "_is_local", lambda _: False)
    loaded = compiler.load("int answer(void) { return 42; }")
    assert loaded.answer() == 42 and not loaded._name.startswith(str(entry.parent))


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
