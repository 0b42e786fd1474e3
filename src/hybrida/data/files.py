"""Finding files, telling their format, and naming them in errors."""

import glob
import importlib.util
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import netCDF4

from hybrida.core.errors import InputError

_MAGIC = {
    "netcdf": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "npy": (b"\x93NUMPY",),
    "xlsx": (b"PK\x03\x04",),
    "xls": (b"\xd0\xcf\x11\xe0",),
    "gzip": (b"\x1f\x8b",),
    "bz2": (b"BZh9",),
    "lzma": (b"\xfd7zXZ",),
    "mat": (b"MATLAB 5", b"MATLAB 7"),
    "Parquet": (b"PAR1",),
    "GRIB": (b"GRIB\x00", b"GRIB\xff"),
}


def format_of(path: Path) -> str:
    """The format by the file's first bytes, since extensions are often wrong; else "text"."""
    with path.open("rb") as file:
        head = file.read(8)
    kind = next((name for name, magic in _MAGIC.items() if head.startswith(magic)), "text")
    if kind == "xlsx" and zipfile.is_zipfile(path):
        names = members(path)
        if names and all(name.endswith(".npy") for name in names):
            return "npz"
        return "zip" if len(names) == 1 else kind
    return kind


def members(path: Path) -> list[str]:
    """The files in a zip archive, less the notes that macOS adds."""
    with zipfile.ZipFile(path) as archive:
        return [n for n in archive.namelist() if not (n.endswith("/") or n.startswith("__MACOSX"))]


def matching(path: Path) -> list[Path]:
    """`path` if it exists, or else the files that it matches as a pattern."""
    return [path] if path.exists() else sorted(map(Path, glob.glob(str(path))))  # noqa: PTH207


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the name of `source` before any `InputError` in the block, or failure to read."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{source}: Cannot read it ({reason}). Check the file.") from error


@contextmanager
def open_netcdf(path: Path) -> Iterator[netCDF4.Dataset]:
    """The file, for reading."""
    try:
        with netCDF4.Dataset(path.absolute()) as dataset:  # a bare name could pass for a URL
            # NetCDF 3 is uncompressed, and its library reads zeros past the end of a cut file.
            if dataset.disk_format == "NETCDF3":
                needed = sum(v.size * v.dtype.itemsize for v in dataset.variables.values())
                if needed > path.stat().st_size:
                    raise InputError("The file is shorter than its header says. Copy it again.")
            yield dataset
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read it as NetCDF ({reason}). Check the file.") from None


def require_package(module: str, extra: str) -> None:
    """Refuse a format whose reader is not installed."""
    if importlib.util.find_spec(module) is None:
        raise InputError(f'Reading it needs {module}. In a clone, run: pip install ".[{extra}]"')
