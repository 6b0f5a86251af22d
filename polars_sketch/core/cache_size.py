"""The size of a core's second-level cache."""

import contextlib
import functools
import re

_SYSFS_PATH = "/sys/devices/system/cpu/cpu0/cache/index2/size"
_DEFAULT_SIZE = 1 << 20
_MIN_SIZE, _MAX_SIZE = 1 << 18, 1 << 22  # A virtual machine may report anything.


@functools.cache
def core_cache_bytes() -> int:
    """Return the size of the second-level cache as Linux reports it, or a typical size on other systems."""
    with contextlib.suppress(OSError, ValueError), open(_SYSFS_PATH, encoding="ascii") as description:
        if size := re.fullmatch(r"(\d+)([KM])", description.read().strip()):
            return min(max(int(size[1]) << (10 if size[2] == "K" else 20), _MIN_SIZE), _MAX_SIZE)
    return _DEFAULT_SIZE
