"""Files that appear whole or not at all, whenever the process dies or the disk fills up."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from hybrida.core.errors import InputError


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A draft beside `path`, which takes its place if the block ends without an error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.part")  # a fixed name, so a killed run leaves only one
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        if error.errno is not None and error.filename is None:  # a failed write names no file
            error.filename = str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)


def save(value: Any, path: Path) -> None:
    """`torch.save`, atomically."""
    content = io.BytesIO()  # torch would turn a full disk into an obscure RuntimeError
    torch.save(value, content)
    with atomically(path) as draft:
        draft.write_bytes(content.getbuffer())


def load(path: Path) -> Any:
    """The checkpoint that `save` wrote, on the CPU. It may hold only tensors and plain values."""
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # on bytes that it does not know, torch raises errors of any kind
        raise InputError(
            f"The checkpoint {path} is missing or damaged. Start again without it: on the command "
            "line, with overwrite=true in place of resume."
        ) from error
