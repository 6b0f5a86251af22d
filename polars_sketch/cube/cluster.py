"""Reading the files of a sync on a Dask cluster."""

import collections
import itertools
from collections.abc import Sequence
from typing import Any

from polars_sketch.core.errors import SketchError
from polars_sketch.cube.aggregating import Aggregated, aggregate
from polars_sketch.cube.definition import Definition
from polars_sketch.cube.expressions import Expressions
from polars_sketch.cube.file_batches import FileBatch
from polars_sketch.stream.tasks import release_worker_thread, submit
from polars_sketch.tables.failures import READ_FAILURES

_TASKS_PER_WORKER = 2  # One runs while the result of the other travels. More would only hold more results in memory.


class ClusterReader:
    """Has the workers aggregate batches of files, a few batches ahead of the sync."""

    def __init__(self, client: Any, batches: Sequence[FileBatch], expressions: Expressions) -> None:
        self._client, self._waiting, self._expressions = client, iter(batches), expressions
        self._running: collections.deque[Any] = collections.deque()

    def next_result(self, definition: Definition) -> Aggregated | None:
        """Return the rows of the next batch, or None if the caller has to aggregate it.

        That is so if the task has failed, so that the error can name the file. It is also so if the task hashed its
        values in a way that does not suit the dtypes that `definition` has learnt since the task was submitted.
        """
        max_running = _TASKS_PER_WORKER * max(len(self._client.nthreads()), 1)
        for batch in itertools.islice(self._waiting, max(max_running - len(self._running), 0)):
            names = [file.name for file in batch.files]
            self._running.append(submit(self._client, aggregate, batch.scan(), names, self._expressions, definition))
        try:
            with release_worker_thread():
                aggregated = self._running.popleft().result()
            definition.widened(aggregated.definition)
        except (SketchError, *READ_FAILURES):
            return None
        return aggregated
