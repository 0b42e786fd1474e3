"""What makes Lightning safe to interrupt."""

import signal
import threading
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback
from pytorch_lightning.plugins.io import TorchCheckpointIO
from pytorch_lightning.utilities.exceptions import SIGTERMException

from hybrida.core.atomic import load, save


class AtomicCheckpoints(TorchCheckpointIO):
    """Lightning drafts in the temporary folder, so on another disk its last move is a copy."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        save(checkpoint, Path(path))

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return load(Path(path))


class Interrupts(Callback):
    """As a context and a callback, lets Ctrl-C and SIGTERM end training as they end other code.

    Lightning turns the first into an exit. On the second it exits reporting success, and with
    several processes it may wait for ever on the others.
    """

    def __enter__(self) -> "Interrupts":
        self._handler = signal.getsignal(signal.SIGTERM)
        return self

    def on_train_start(self, *_: Any) -> None:
        if self._handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._handler)

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, SIGTERMException):
            raise SystemExit(128 + signal.SIGTERM) from None
        if isinstance(error, SystemExit) and isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
