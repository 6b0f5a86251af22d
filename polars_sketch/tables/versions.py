"""A file's version, which shows whether the file has changed without reading it."""

import os
import time
from typing import NamedTuple

_SECOND = 10**9
_COARSEST_FILE_TIME = 2 * _SECOND  # The resolution of file times on FAT.


class Version(NamedTuple):
    size: int
    modified: int  # In nanoseconds since 1970.
    tag: str  # Changes even on a write that keeps the size and the time. In an object store, it is the ETag.
    inode: str = ""  # Only for a local file. It may differ after a restart, or on another machine.

    @staticmethod
    def of(status: os.stat_result) -> "Version":
        return Version(status.st_size, status.st_mtime_ns, str(status.st_ctime_ns), f"{status.st_dev}:{status.st_ino}")

    def as_text(self) -> str:
        """Return the version in a form that can be stored, and compared by another process."""
        return f"{self.size}:{self.modified}:{self.tag}"

    def could_change_unseen(self) -> bool:
        """Return whether a local file could be written again without changing its version.

        That is so if its time is in whole seconds, and is very recent.
        """
        return self.modified % _SECOND == 0 and abs(time.time_ns() - self.modified) < _COARSEST_FILE_TIME
