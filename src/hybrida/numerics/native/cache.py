"""Compiling C, and keeping the libraries on disk for every later process of the same user."""

import atexit
import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

from hybrida.numerics.native.tape import CannotCompile

_FLAGS = ("-O1", "-fexpensive-optimizations", "-ffp-contract=fast", "-fno-math-errno", "-w")
_MOST_BYTES = 2**29
_DIGEST = hashlib.sha256().digest_size


def library(description: str, source: Callable[[], str]) -> ctypes.CDLL:
    """The library that `description` decides, compiled from `source()` unless it is on disk."""
    command, identity = _compiler(os.environ.get("CC", ""), os.environ.get("PATH", ""))
    key = hashlib.sha256(f"{_versions()} {identity} {description}".encode()).hexdigest()
    path = _folder() / f"{key[:40]}.so"
    with suppress(OSError):
        # Loading a damaged library would crash Python, so each file ends in its own checksum.
        content = path.read_bytes()
        if hashlib.sha256(content[:-_DIGEST]).digest() == content[-_DIGEST:]:
            loaded = ctypes.CDLL(str(path))
            with suppress(OSError):
                path.touch()
            return loaded
    try:
        return _build(command, source(), path)
    except OSError as error:
        raise CannotCompile(f"its code could not be built: {error}") from None


def _build(command: list[str], source: str, path: Path) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        code, built = Path(scratch, "loop.c"), Path(scratch, path.name)
        code.write_text(source)
        arguments = [*command, "-shared", "-fPIC", "-o", str(built), str(code), "-lm"]
        result = subprocess.run(arguments, capture_output=True, text=True, errors="replace")
        if result.returncode or not built.exists():
            said = (result.stderr.strip().splitlines() or [""])[-1]
            raise CannotCompile(f"the C compiler {command[0]} failed, saying {said!r}")
        content = built.read_bytes()
        built.write_bytes(content + hashlib.sha256(content).digest())
        loaded = ctypes.CDLL(str(built))
        built.replace(path)  # in one step, so that no other process sees half a file
    _prune(path.parent)
    return loaded


def _prune(folder: Path) -> None:
    """Delete the libraries that were used longest ago, if all of them take too much room."""
    with suppress(OSError):  # another process may be doing the same
        found = [(path.stat(), path) for path in folder.glob("*.so")]
        size = 0
        for status, path in sorted(found, key=lambda pair: -pair[0].st_mtime):
            if (size := size + status.st_size) > _MOST_BYTES:
                path.unlink()


def has_compiler() -> bool:
    """Whether there is a C compiler to try."""
    with suppress(CannotCompile):
        return bool(_compiler(os.environ.get("CC", ""), os.environ.get("PATH", "")))
    return False


@cache
def _compiler(chosen: str, search: str) -> tuple[list[str], str]:
    """The command that compiles, and what tells it from any other."""
    for name, *options in [shlex.split(chosen)] if chosen.strip() else [["cc"], ["gcc"], ["clang"]]:
        if found := shutil.which(name, path=search):
            status = Path(found).resolve().stat()
            # Torch knows whether this processor has fused multiplication and addition.
            wide = torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
            command = [found, *options, *_FLAGS, *(["-mavx2", "-mfma"] if wide else [])]
            return command, f"{command} {status.st_size} {status.st_mtime_ns}"
    raise CannotCompile("there is no C compiler")


@cache
def _versions() -> str:
    """The platform, torch, and the sources of the code that is written and that writes it."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    files.append(Path(__file__).with_name("runtime.h"))
    own = hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
    return f"{platform.system()} {platform.machine()} {torch.__version__} {own}"


def _folder() -> Path:
    """`HYBRIDA_CACHE`, or the user's cache; or a temporary folder, if that one is not theirs."""
    with suppress(OSError, RuntimeError):
        base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(os.environ.get("HYBRIDA_CACHE") or Path(base, "hybrida"), "native").absolute()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()  # whoever can write there can run code in this process
        private = os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o22)
        if private and os.access(folder, os.W_OK):
            return folder
    return _temporary_folder()


@cache
def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="hybrida-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
