"""Run a function of one item for many items at once, and gather their requests into batches.

Each item has a thread. When all are waiting for a request, those of one kind are answered together.
So code that was written for one cluster drives a GPU with many.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any

from raykern.parallel.threads import Item, Result

Operation = Callable[[Any, list[Any]], Sequence[Any]]  # (kind, requests) to an answer for each
_lane = threading.local()


def request(operation: Operation, kind: Hashable, argument: object) -> Any:
    """Outside `in_lockstep` it is a batch of one. The caller must hold no lock."""
    if (inbox := getattr(_lane, "inbox", None)) is None:
        return operation(kind, [argument])[0]
    answer: Future = Future()
    inbox.put(((operation, kind), argument, answer))
    return answer.result()


def in_lockstep(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The operations run on the calling thread, and get their requests in the items' order."""
    if len(items) < 2:
        return list(map(function, items))
    inboxes: list[SimpleQueue] = [SimpleQueue() for _ in items]

    def lane(item: Item, inbox: SimpleQueue) -> Result:
        _lane.inbox = inbox
        try:
            return function(item)
        finally:
            inbox.put(None)

    with ThreadPoolExecutor(len(items), "raykern-lane") as threads:
        results = [threads.submit(lane, *each) for each in zip(items, inboxes)]
        while inboxes:
            asked = [(inbox, message) for inbox in inboxes if (message := inbox.get())]
            inboxes = [inbox for inbox, _ in asked]
            _answer([message for _, message in asked])
    return [result.result() for result in results]


def _answer(messages: list[tuple]) -> None:
    batches = defaultdict(list)
    for key, argument, answer in messages:
        batches[key].append((argument, answer))
    for (operation, kind), batch in batches.items():
        try:
            for (_, answer), value in zip(batch, operation(kind, [each for each, _ in batch])):
                answer.set_result(value)
        except BaseException as error:  # each lane raises it, and so ends
            for _, answer in batch:
                answer.set_exception(error)
