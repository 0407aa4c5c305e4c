"""How kernels are compiled and cached."""

import fcntl
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from ddtree._progress import announce

# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile `function` on its first call, without the GIL, and keep the machine code on disk."""
    compiled = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    users_directory = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(_cache_root(users_directory) / _digest(function.__module__))
    try:
        compiled._cache = _AnnouncingCache(function)
    finally:
        numba.config.CACHE_DIR = users_directory
    return compiled


def inlined[F: Callable[..., Any]](function: F) -> F:
    """A step of a kernel that is too short to be worth a call."""
    return numba.njit(inline="always")(function)


def unrolled(size: int) -> tuple:
    """A tuple of this length if that is small, and else an empty one.

    Its length is part of its type, so a kernel that takes `len(it) or size` is compiled with its short loops unrolled.
    """
    return (0,) * size if size <= 5 else ()


class _AnnouncingCache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first load its whole compiler, a third of a second that stored code has no use for.
        rtsys.initialize(context)
        found = None
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            found = self._load_overload(signature, context)
        if found is None:
            announce("compiling kernels for this machine; later runs reuse them")
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # Unlocked, two ranks that store different signatures at once could give them the same file.
        with suppress(OSError), open(self.cache_path + ".lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            super().save_overload(signature, compiled)


@cache
def _cache_root(users_directory: str) -> Path:
    """A writable folder outside the install, which may be read-only."""
    preferred = Path(users_directory or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "ddtree"
    try:
        preferred.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=preferred).close()
    except OSError:
        return Path(tempfile.mkdtemp(prefix="ddtree-"))
    return preferred


@cache
def _digest(module_name: str) -> str:
    """A fingerprint of a module and of the kernels that it imports.

    Numba itself notices a change to a kernel's own file only, and would go on running stale callees.
    """
    module = sys.modules[module_name]
    origins = {getattr(value, "__module__", None) for value in vars(module).values()}
    imported = sorted(name for name in origins if name and name.startswith("ddtree.kernels.") and name != module_name)
    source = Path(module.__file__ or "").read_bytes()
    return hashlib.sha256(source + "".join(map(_digest, imported)).encode()).hexdigest()[:16]
