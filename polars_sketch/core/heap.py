"""Makes the C library reuse the memory of the arrays that are allocated again for every batch."""

import numpy as np

# Just under 32 MiB. Freeing a larger block does not raise glibc's threshold.
_BLOCK_SIZE = 31 << 20


def keep_freed_arrays() -> None:
    """Allocate one large block and free it without touching it.

    glibc returns a large array's memory to the system when the array is freed, unless a larger block has been freed
    before (see M_MMAP_THRESHOLD in mallopt(3)). Faulting those pages in again for each batch costs a stream a tenth of
    its time.
    """
    np.empty(_BLOCK_SIZE, np.uint8)
