"""Numba's decorators as we use them. Where a private name of its has gone, we do without it."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

from aoi_gym.support.importing import load

F = TypeVar("F", bound=Callable[..., Any])

_KERNEL_OPTIONS: dict[str, Any] = {"forceinline": True, "fastmath": {"contract"}}
with suppress(ImportError, AttributeError):
    load("numba.core.cpu:CPUTargetOptions._nrt")
    _KERNEL_OPTIONS["_nrt"] = False


def compiled(function: F, **options: Any) -> F:
    """`function` as machine code, built on its first call."""
    dispatcher: Any = numba.njit(function, nogil=True, error_model="numpy", **options)
    with suppress(Exception):  # also, a read-only install with no home has nowhere to cache
        if dispatcher is not function:  # as it is under NUMBA_DISABLE_JIT
            dispatcher._cache = load("aoi_gym.support.numba_cache:Cache")(function)
    return cast(F, dispatcher)


def kernel(function: F) -> F:
    """`compiled`, for a function that makes no arrays. Its slices then cost no reference counts."""
    return compiled(function, **_KERNEL_OPTIONS)


def inlined(function: F) -> F:
    """A helper of compiled functions, pasted into each so that their constants specialise it."""
    return cast(F, numba.njit(function, inline="always", error_model="numpy"))
