"""A cache of compiled code that is damaged, stale or unwritable costs a compile and no more."""

import os
from pathlib import Path

from helpers import python

USER = """
from aoi_gym.support.compiling import compiled
from rule import rule

@compiled
def apply(x):
    return rule(x)

print(apply(5), sum(apply.stats.cache_hits.values()))
"""
RULE = "from numba.extending import register_jitable\n@register_jitable\ndef rule(x): return {} * x"
FULL_DISK = "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN); " + (
    "resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)); import user"
)


def test_the_cache_is_used_and_never_trusted_wrongly():
    def run(code="import user"):
        return python("-B", "-c", code, env=os.environ | {"NUMBA_CACHE_DIR": "cache"}).split()

    Path("user.py").write_text(USER)
    Path("rule.py").write_text(RULE.format(2))
    assert run(FULL_DISK) == run() == ["10", "0"]
    assert run() == ["10", "1"]
    Path("rule.py").write_text(RULE.format(3))
    assert run() == ["15", "0"]
    for suffix, damage in (("nbi", lambda _: b""), ("nbc", lambda code: code[:-99] + bytes(99))):
        for path in Path("cache").rglob(f"user*.{suffix}"):
            path.write_bytes(damage(path.read_bytes()))
        assert run() == ["15", "0"]
    assert run() == ["15", "1"]
