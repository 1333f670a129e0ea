"""Writes that replace a file whole or not at all."""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Open a draft that takes the place of `path` once it is complete and on disk."""
    with _draft(path) as (draft, target):
        with draft.open("wb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)


def check_writable(path: Path) -> None:
    """Raise now what `replacing` would raise on opening."""
    with _draft(path):
        pass


@contextlib.contextmanager
def _draft(path: Path) -> Iterator[tuple[Path, Path]]:
    target = Path(os.path.realpath(path))  # a link stays a link
    try:
        _check_replaceable(target)
        draft = target.with_name(f".trmanifold-{secrets.token_hex(8)}.tmp")
        draft.touch(exist_ok=False)
        try:
            yield draft, target
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:  # name the caller's file, not the draft
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def _check_replaceable(target: Path) -> None:
    if not target.parent.is_dir():
        raise OSError(errno.ENOENT, "Its folder does not exist. Create it first")
    if target.exists() and not target.is_file():
        raise OSError(errno.EINVAL, "It is a folder or a device. Give a file's name")
    if target.exists() and not os.access(target, os.W_OK):  # renaming would ignore that
        raise OSError(errno.EACCES, "The file is read-only. Give another name")
