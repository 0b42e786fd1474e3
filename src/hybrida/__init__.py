"""Differentiable data assimilation in PyTorch.

The names are those of `_public`, which loads at first use, so that `hybrida --help` needs no torch.
"""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from hybrida._public import *
    from hybrida.api.fitted import Fitted
    from hybrida.api.training import Comparison, compare, train
else:
    # These need pandas and xarray, so they load apart from the rest.
    _API = {
        "Fitted": "fitted",
        "Comparison": "training",
        "compare": "training",
        "train": "training",
    }

    def __getattr__(name: str) -> object:
        if name == "data":  # it needs pandas and xarray
            return _importlib.import_module("hybrida.data")
        if name in _API:
            return getattr(_importlib.import_module(f"hybrida.api.{_API[name]}"), name)
        if name == "__version__":
            return _importlib.import_module("importlib.metadata").version("hybrida")
        if name != "__all__" and name.startswith("_"):
            raise AttributeError(f"module 'hybrida' has no attribute {name!r}")
        if name in ("learning", "models", "scores", "surrogates"):
            return _importlib.import_module(f"hybrida.{name}")
        public = _importlib.import_module("hybrida._public")
        names = [each for each in vars(public) if not each.startswith("_")]
        globals().update({each: getattr(public, each) for each in names}, __all__=names)
        if name not in globals():
            raise AttributeError(f"module 'hybrida' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "data", *_API]
