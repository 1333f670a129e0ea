"""A check of the tags in a MATLAB v5 file. SciPy's compiled reader trusts them, and can crash."""

import struct
import zlib
from collections.abc import Iterator
from typing import IO

from trmanifold._io.errors import check_memory

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHAR, _SPARSE, _LAST_NUMERIC = 4, 5, 15  # classes; all others hold matrices, not numbers
_COMPLEX_FLAG = 0x800


def check_tags(file: IO[bytes]) -> None:
    """Raise an error unless each matrix holds the elements that its class promises."""
    file.seek(0)
    order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
    total = 0
    while tag := file.read(8):
        kind, size = struct.unpack(f"{order}II", tag)
        content = file.read(size)
        if kind == _COMPRESSED:  # which has a tag of its own inside
            size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(content, 8))[1]
        check_memory(2 * (total := total + size))
        if kind == _COMPRESSED:
            content = zlib.decompressobj().decompress(content)
        _check_matrix(memoryview(content)[8 * (kind == _COMPRESSED) :], order)


def _check_matrix(content: memoryview, order: str) -> None:
    if not content:
        return
    (flags,) = struct.unpack_from(f"{order}I", content, 8)
    elements = list(_elements(content[16:], order))
    kinds = [kind for kind, _ in elements]
    if _CHAR <= flags & 0xFF <= _LAST_NUMERIC:
        # Sizes, a name and values; then imaginary parts, and a sparse matrix's rows and columns.
        needed = 3 + bool(flags & _COMPLEX_FLAG) + 2 * (flags & 0xFF == _SPARSE)
        if len(kinds) != needed or not _DATA_TYPES.issuperset(kinds) or len(elements[0][1]) < 4:
            raise ValueError("a matrix has wrong tags")
    for kind, inner in elements:
        if kind == _MATRIX:
            _check_matrix(inner, order)


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    start = 0
    while start < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, start)
        if kind >> 16:  # up to 4 bytes of data share the tag's 8
            yield kind & 0xFFFF, content[start + 4 : start + 4 + (kind >> 16)]
            start += 8
        else:
            yield kind, content[start + 8 : start + 8 + size]
            start += 8 + size + -size % 8
