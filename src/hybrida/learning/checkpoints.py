"""What makes Lightning safe to interrupt."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pytorch_lightning.plugins.io import TorchCheckpointIO
from pytorch_lightning.utilities.exceptions import SIGTERMException

from hybrida.core.atomic import save


class AtomicCheckpoints(TorchCheckpointIO):
    """Lightning drafts in the temporary folder, so on another disk its last move is a copy."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        save(checkpoint, Path(path))


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Let Ctrl-C and SIGTERM end the block as they would any other code.

    Lightning turns the first into an exit, and the second into an exit that reports success.
    """
    try:
        yield
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
        raise
