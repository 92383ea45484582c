"""How long a classic (NetCDF-3) file should be. The library reads a missing end as zeros."""

import math
from pathlib import Path
from typing import BinaryIO

_ITEM_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


def is_cut_short(path: Path) -> bool:
    """Whether `path` is a classic NetCDF file that ends before its header says it does."""
    with path.open("rb") as file:
        magic = file.read(4)
        if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return False
        try:
            return _end_of_data(file, version=magic[3]) > path.stat().st_size
        except EOFError:
            return True


def _end_of_data(file: BinaryIO, version: int) -> int:
    def number(size: int = 8 if version == 5 else 4) -> int:
        if len(raw := file.read(size)) < size:
            raise EOFError
        return int.from_bytes(raw, "big")

    def skip(n_bytes: int) -> None:
        file.seek(n_bytes + -n_bytes % 4, 1)

    def entries() -> range:
        number(4)  # The tag of the list.
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip(number())
            skip(_ITEM_BYTES[number(4)] * number())

    n_records, lengths = number(), []
    for _ in entries():
        skip(number())
        lengths.append(number())
    skip_attributes()
    fixed: list[tuple[int, int]] = []
    recorded: list[tuple[int, int]] = []
    for _ in entries():
        skip(number())
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        # The record dimension has length 0 in the header.
        size = _ITEM_BYTES[number(4)] * math.prod(filter(None, shape))
        number()  # The size again, which overflows for large variables.
        (recorded if 0 in shape else fixed).append((number(4 if version == 1 else 8), size))
    stride = sum(size + -size % 4 * (len(recorded) > 1) for _, size in recorded)
    last = [(begin + (n_records - 1) * stride, size) for begin, size in recorded if n_records]
    return max((begin + size for begin, size in fixed + last), default=0)
