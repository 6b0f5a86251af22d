"""What tells whether a file has changed, without reading it."""

import os
import time
from typing import NamedTuple

_SECOND = 10**9
_COARSEST_FILE_TIME = 2 * _SECOND  # That of FAT.


class Version(NamedTuple):
    size: int
    modified: int  # In nanoseconds since 1970.
    tag: str  # It differs after a write that leaves the other two as they were. An object store calls it the ETag.

    @staticmethod
    def of(status: os.stat_result) -> "Version":
        return Version(status.st_size, status.st_mtime_ns, f"{status.st_dev}:{status.st_ino}:{status.st_ctime_ns}")

    def could_change_unseen(self) -> bool:
        """Whether a local file's times are in whole seconds, and so recent that another write could keep them."""
        return self.modified % _SECOND == 0 and abs(time.time_ns() - self.modified) < _COARSEST_FILE_TIME
