"""Files to tensors and back: read observations into a `Record`, and write estimates out."""

from hybrida.data.cf.writing import appending, write
from hybrida.data.interpolation import cell_indices
from hybrida.data.options import ReadOptions
from hybrida.data.reading import read, sample_path
from hybrida.data.record import Record

__all__ = ["ReadOptions", "Record", "appending", "cell_indices", "read", "sample_path", "write"]
