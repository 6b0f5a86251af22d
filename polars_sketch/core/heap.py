"""Having the C library keep the memory of the arrays that every batch makes anew."""

import numpy as np

# Just under 32 MiB, beyond which glibc learns nothing from a freed block.
_BLOCK_SIZE = 31 << 20


def keep_freed_arrays() -> None:
    """Allocate one large block and free it, untouched.

    glibc hands an array back to the system when it is freed, unless it has seen a larger one freed before (see
    M_MMAP_THRESHOLD in mallopt(3)). Faulting the pages in again for each batch costs a stream a tenth of its time.
    """
    np.empty(_BLOCK_SIZE, np.uint8)
