"""Runs an experiment's cases, here or on a cluster, and keeps each result as it arrives.

A case is a JSON-able dict with everything that its result depends on. A record is the case
and its result, merged into one dict.
"""

import argparse
import json
import logging
import multiprocessing
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

Record = dict[str, Any]
Run = Callable[[Record], Record]

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Experiment:
    """Attributes:
    sizes: The cases of each size, "quick" and "paper" among them.
    run: From a case to its result. A module-level function, so that workers can load it.
    report: From the records to Markdown. It may save a figure at the path it is given.
    """

    name: str
    sizes: Mapping[str, Sequence[Record]]
    run: Run
    report: Callable[[list[Record], Path], str]

    def main(self, argv: Sequence[str] | None = None) -> list[Record]:
        """The command line: run what is missing, then print and save the report."""
        parser = argparse.ArgumentParser(description=f"Run the experiment {self.name!r}.")
        parser.add_argument("--size", choices=list(self.sizes), default="quick")
        parser.add_argument("--output", type=Path, default=Path("output/experiments"))
        parser.add_argument("--fresh", action="store_true", help="drop earlier results first")
        where = parser.add_mutually_exclusive_group()
        where.add_argument("--jobs", type=int, default=1, help="local processes")
        where.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler")
        arguments = parser.parse_args(argv)
        if arguments.jobs < 1:
            parser.error("--jobs must be at least 1")
        logging.basicConfig(format="%(message)s")
        logger.setLevel(logging.INFO)

        path = arguments.output / f"{self.name}-{arguments.size}.jsonl"
        if arguments.fresh:
            path.unlink(missing_ok=True)
        with _executor(arguments.jobs, arguments.scheduler) as executor:
            records = run_cases(self.run, self.sizes[arguments.size], path, executor)
        text = self.report(records, path.with_suffix(".png"))
        path.with_suffix(".md").write_text(text + "\n", encoding="utf-8")
        print(text)
        return records


def run_cases(run: Run, cases: Sequence[Record], path: Path, executor: Any = None) -> list[Record]:
    """The record of each case, in order. Those already in the file at `path` are not run again.

    `executor` is a `concurrent.futures` executor, a Dask client, or None for this process.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    results = _resume(path)
    missing = list({_key(case): case for case in cases if _key(case) not in results}.values())
    with path.open("a", encoding="utf-8") as file:
        for count, (case, result) in enumerate(_completed(run, missing, executor), start=1):
            line = json.dumps({"case": case, "result": result}, default=lambda v: v.tolist())
            print(line, file=file, flush=True)
            results[_key(case)] = json.loads(line)["result"]
            logger.info("%d of %d: %s", count, len(missing), _key(case))
    return [{**case, **results[_key(case)]} for case in cases]


def markdown_table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _key(case: Record) -> str:
    return json.dumps(case, sort_keys=True)


def _resume(path: Path) -> dict[str, Record]:
    """The results in the file, which loses a last line that was cut short."""
    if not path.exists():
        return {}
    whole = path.read_bytes().rpartition(b"\n")
    os.truncate(path, len(whole[0] + whole[1]))
    entries = map(json.loads, whole[0].splitlines())
    return {_key(entry["case"]): entry["result"] for entry in entries}


def _completed(run: Run, cases: list[Record], executor: Any) -> Iterator[tuple[Record, Record]]:
    if executor is None:
        yield from ((case, run(case)) for case in cases)
        return
    if not isinstance(executor, Executor):
        executor = executor.get_executor(pure=False)
    futures = {executor.submit(run, case): case for case in cases}
    try:
        # A failed case is raised last, so that it costs none of the other results.
        for future in as_completed(futures):
            if future.exception() is None:
                yield futures[future], future.result()
        for future in futures:
            future.result()
    finally:
        for future in futures:
            future.cancel()


@contextmanager
def _executor(jobs: int, scheduler: str | None) -> Iterator[Any]:
    if scheduler is not None:
        try:
            from distributed import Client
        except ImportError:
            raise SystemExit("--scheduler needs Dask: pip install '.[dask]'") from None
        with Client(scheduler) as client:
            yield client
    elif jobs > 1:
        with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _one_thread) as pool:
            yield pool
    else:
        yield None


def _one_thread() -> None:
    """Keep a worker's BLAS to one core, whether it is loaded already or later."""
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)
