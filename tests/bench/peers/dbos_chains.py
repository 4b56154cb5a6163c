"""The benchmark's chains on DBOS.

Takes a PostgreSQL URL. For each workload that it reads, it prints the steps a second.
"""

import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from dbos import DBOS

PAYLOAD = {"value": 1}
CHAIN, SHORT, RUNS, AT_ONCE = 1000, 5, 2000, 64


@DBOS.step()
def echo(args: dict[str, int]) -> dict[str, int]:
    return args


@DBOS.workflow()
def chain(length: int, args: dict[str, int]) -> dict[str, int]:
    for _ in range(length):
        args = echo(args)
    return args


def run(length: int) -> None:
    if chain(length, PAYLOAD) != PAYLOAD:
        raise SystemExit("a run gave the wrong result")


def many() -> None:
    with ThreadPoolExecutor(AT_ONCE) as callers:
        list(callers.map(run, [SHORT] * RUNS))


WORKLOADS: dict[str, tuple[int, Callable[[], None]]] = {
    "chain": (CHAIN, lambda: run(CHAIN)),
    "many": (RUNS * SHORT, many),
}


def main() -> None:
    DBOS(
        config={
            "name": "chains",
            "system_database_url": sys.argv[1],
            "sys_db_pool_size": AT_ONCE,
            "log_level": "ERROR",
        }
    )
    DBOS.launch()
    for line in sys.stdin:
        steps, work = WORKLOADS[line.strip()]
        start = time.perf_counter()
        work()
        print(steps / (time.perf_counter() - start), flush=True)
    DBOS.destroy()


if __name__ == "__main__":
    main()
