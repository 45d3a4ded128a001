"""One order of categories, from the orders of the chunks or files that each have some of them."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import Any


def merged(orders: Collection[Sequence[Any]]) -> tuple[list[Any], bool]:
    """An order that keeps each of these, if one does, and whether they leave no doubt of it.

    Where they leave a choice, pieces that are each sorted stay so. Otherwise a category comes where
    it is first seen.
    """
    orders = [[each for each in order if each is not None] for order in orders]
    joined = list(dict.fromkeys(each for order in orders for each in order))
    if len(orders) < 2:
        return joined, True
    if is_sorted := all(list(order) == sorted(order) for order in orders):
        joined.sort()
    places = {category: place for place, category in enumerate(joined)}
    pairs = {(places[a], places[b]) for order in orders for a, b in pairwise(order) if a != b}
    waiting, later = Counter(b for _, b in pairs), defaultdict(list)
    for a, b in pairs:
        later[a].append(b)
    ready, found, certain = [i for i in range(len(joined)) if not waiting[i]], [], True
    while ready:
        certain &= len(ready) == 1
        found.append(place := heapq.heappop(ready))
        waiting.subtract(later[place])
        for each in later[place]:
            if not waiting[each]:
                heapq.heappush(ready, each)
    if len(found) < len(joined):  # They contradict each other.
        return joined, False
    natural = is_sorted and not any(isinstance(each, str) for each in joined)
    return [joined[place] for place in found], certain or natural
