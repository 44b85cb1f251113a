"""What checkpoints of optimisations and of runs in time have in common."""

import warnings
from collections.abc import Mapping
from typing import Any

from fe_opt.errors import InputError
from fe_opt.files.archive import Archive, Rows
from fe_opt.parallel import on_root


class CheckpointFile(Archive):
    """An archive that is written again and again."""

    _is_good = False

    def resume(self) -> bool:
        """Open the file if there is one, and say so."""
        if self.exists():
            self.open()
            self._is_good = True
        return self._is_good

    def save(self, facts: Mapping[str, Any], entries: Mapping[str, Rows]) -> None:
        """Once there is a good one, a failure only warns: the run may still reach its end."""
        try:
            on_root(self._comm, lambda: self.path.parent.mkdir(parents=True, exist_ok=True))
            self.write(facts, entries)
        except OSError as error:
            message = f"Cannot write the {self._kind} {self.path}: {error.strerror}."
            if not self._is_good:
                raise InputError(message) from None
            warnings.warn(f"{message} The last good one is kept.", stacklevel=2)
        self._is_good = True
