"""Numba's decorators as we use them. Where a private name of its has gone, we do without it."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from aoi_gym.support.importing import library_of, load
from aoi_gym.support.progress import announce

F = TypeVar("F", bound=Callable[..., Any])


def _if_known(**options: bool) -> dict[str, bool]:
    """Those of these options that this numba has. They are private, and only save time."""
    known = {}
    for name, value in options.items():
        with suppress(ImportError, AttributeError):
            load(f"numba.core.cpu:CPUTargetOptions.{name}")
            known[name] = value
    return known


class _Notice(event.Listener):
    """Explains the wait, when the first of our functions is not found in the cache."""

    _is_given = False

    def on_start(self, compiling: Any) -> None:
        if not self._is_given and library_of(compiling.data["dispatcher"].py_func) == "aoi_gym":
            self._is_given = True
            announce("Compiling, which takes up to half a minute. Later runs reuse the result.")

    def on_end(self, compiling: object) -> None:
        pass


event.register("numba:compile", _Notice())


def compiled(function: F, **options: Any) -> F:
    """`function` as machine code, built on its first call."""
    options |= _if_known(no_cfunc_wrapper=True)
    dispatcher: Any = numba.njit(function, nogil=True, error_model="numpy", **options)
    with suppress(Exception):  # also, a read-only install with no home has nowhere to cache
        if dispatcher is not function:  # as it is under NUMBA_DISABLE_JIT
            dispatcher._cache = load("aoi_gym.support.numba_cache:Cache")(function)
    return cast(F, dispatcher)


def kernel(function: F, **options: Any) -> F:
    """`compiled`, for a function that makes no arrays. Its slices then cost no reference counts."""
    options |= _if_known(_nrt=False)
    return compiled(function, forceinline=True, fastmath={"contract"}, **options)


def inner_kernel(function: F) -> F:
    """A `kernel` that only compiled code may call. It compiles sooner, with no Python entry."""
    return kernel(function, **_if_known(no_cpython_wrapper=True))


def inlined(function: F) -> F:
    """A helper of compiled functions, pasted into each so that their constants specialise it."""
    return cast(F, numba.njit(function, inline="always", error_model="numpy"))
