"""Recovering from a damaged cache of compiled kernels."""

from __future__ import annotations

from typing import Any

from numba.core.caching import FunctionCache


class RecoveringCache(FunctionCache):
    """Numba's cache on disk, in which a file that cannot be loaded counts as missing.

    A full disk or a power cut can leave a file empty or cut short. Numba would then fail at every
    later start, until someone found and deleted that file.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling damaged bytes can raise anything
            self.flush()
            return None
