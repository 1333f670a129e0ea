"""Writes that replace a file whole or not at all."""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO


def is_zarr(path: Path) -> bool:
    """Tell whether `path` is the folder of a Zarr group or array."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Open a draft that takes the place of `path` once it is complete and on disk."""
    with drafting(path, is_file=True) as draft, draft.open("wb") as file:
        yield file


@contextlib.contextmanager
def drafting(path: Path, *, is_file: bool = False, commit: bool = True) -> Iterator[Path]:
    """Like `replacing`, for a library that wants a name. The draft of a Zarr store is a folder."""
    target = Path(os.path.realpath(path))  # a link stays a link
    is_store = path.suffix.lower() == ".zarr" and not is_file
    try:
        _check_replaceable(target, is_store)
        draft = target.with_name(f".trmanifold-{secrets.token_hex(8)}.tmp")
        draft.mkdir() if is_store else draft.touch(exist_ok=False)
        try:
            if target.exists():
                shutil.copymode(target, draft)
            yield draft
            if commit:
                _commit(draft, target)
        finally:
            shutil.rmtree(draft, ignore_errors=True) if is_store else draft.unlink(missing_ok=True)
    except OSError as error:  # name the caller's file, not the draft
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def _commit(draft: Path, target: Path) -> None:
    if draft.is_file():
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
    # A folder cannot be replaced in one step.
    old = target.rename(draft.with_suffix(".old")) if target.is_dir() else None
    draft.replace(target)
    if old:
        shutil.rmtree(old)


def _check_replaceable(target: Path, is_store: bool) -> None:
    if not target.parent.is_dir():
        raise OSError(errno.ENOENT, "Its folder does not exist. Create it first")
    if target.exists() and is_store and not is_zarr(target):
        raise OSError(errno.EEXIST, "It exists, and is no Zarr store. Give another name")
    if target.exists() and not is_store and not target.is_file():
        raise OSError(errno.EINVAL, "It is a folder or a device. Give a file's name")
    if target.exists() and not os.access(target, os.W_OK):  # renaming would ignore that
        raise OSError(errno.EACCES, "The file is read-only. Give another name")
