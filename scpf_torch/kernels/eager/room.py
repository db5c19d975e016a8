"""Buffers of fixed capacity, so that a step reads nothing from its device and is one graph."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from scpf_torch.core.deferred import read, read_later

_FULL, _GROWN = 0.6, 0.4  # a list fuller than the first share grows until it holds the second
_LEAST = 8
_LEAST_FLAT = 512  # of a list over all particles: a shorter one is no quicker, and grows more often


class Room:
    """Buffer capacities for a step's lists: pairs, components, neighbours and rounds of messages.

    Each list is padded to its length, or cut. So a step counts only if `fits` then says so, and
    must else be taken again. Lengths are guessed in the first step, and from then on only grow.

    Attributes:
        sizes: Each list's length, by name.
        needs: () what each has needed since the last `fits`.
        needed: The needs that `fits` read last.
    """

    exact = False

    def __init__(self) -> None:
        self.sizes: dict[str, int] = {}
        self.needs: dict[str, Tensor] = {}
        self.needed: dict[str, int] = {}
        self._given: dict[str, int] = {}
        self._guesses = True

    def fits(self) -> bool:
        """Whether the step lost nothing, after one wait. Lists that are nearly full grow now."""
        needs, self.needs = self.needs, {}
        return self._grow(needs, read(*needs.values()))

    def fits_later(self) -> Callable[[], bool]:
        """`fits`, to be called after the next read from the device, whose wait it shares."""
        needs, self.needs = self.needs, {}
        values = read_later(torch.stack(list(needs.values()))) if needs else list
        return lambda: self._grow(needs, values())

    def _grow(self, names: Iterable[str], needs: list[float]) -> bool:
        self.needed = dict(zip(names, map(int, needs), strict=True))
        for name, need in self.needed.items():
            if need >= _FULL * self.sizes.get(name, 0):
                self.sizes[name] = max(int(need / _GROWN), _LEAST)
        # The lists that follow a cut one have looked shorter than they are.
        self._guesses = any(need > self._given[name] for name, need in self.needed.items())
        return not self._guesses

    def length(self, name: str, guess: int, most: int) -> int:
        """That of a list which could never need more than `most` places. `note` must follow."""
        known = name in self.sizes and not self._guesses
        size = self.sizes[name] if known else max(self.sizes.get(name, 0), guess)
        self._given[name] = min(size, most)
        return self._given[name]

    def note(self, name: str, need: Tensor) -> None:
        """Record how many places () a list needs."""
        self.needs[name] = need

    def size(self, name: str, need: Tensor, guess: int, most: int) -> int:
        """The `length` of a list whose need () is known."""
        self.note(name, need)
        return self.length(name, guess, most)

    def places(self, name: str, mask: Tensor) -> tuple[Tensor, Tensor]:
        """(L',) the places where a mask (L,) is set, then others as padding; and which are real."""
        return self.repeats(name, mask.long(), len(mask), len(mask))

    def repeats(self, name: str, numbers: Tensor, guess: int, most: int) -> tuple[Tensor, Tensor]:
        """As `places`, where each place comes as often as `numbers` (L,) say."""
        total, self.sizes[name] = numbers.sum(), self.sizes.get(name, _LEAST_FLAT)
        slots = torch.arange(self.size(name, total, guess, most), device=numbers.device)
        index, real = torch.searchsorted(numbers.cumsum(0), slots, right=True), slots < total
        # Padding is spread out: a sum in a fixed order is slow where many terms share a place.
        return torch.where(real, index, slots % max(len(numbers), 1)), real


class _Exact(Room):
    """Every list just as long as it needs to be, which suits the CPU: a read is free there."""

    exact = True

    def length(self, name: str, guess: int, most: int) -> int:
        return most

    def note(self, name: str, need: Tensor) -> None:
        pass

    def size(self, name: str, need: Tensor, guess: int, most: int) -> int:
        return int(need)

    def repeats(self, name: str, numbers: Tensor, guess: int, most: int) -> tuple[Tensor, Tensor]:
        index = torch.repeat_interleave(numbers)
        return index, torch.ones_like(index, dtype=torch.bool)


EXACT = _Exact()


class Rounds:
    """A loop that ends when it has settled. Under fixed capacities it runs on, changing nothing.

    Attributes:
        most: The number of rounds to run at the most.
        going: () whether it has yet to settle.
    """

    def __init__(self, room: Room, name: str, limit: int, like: Tensor) -> None:
        self.room, self.name, self.limit = room, name, limit
        self.most = room.length(name, limit, limit)
        self.going = torch.ones((), dtype=torch.bool, device=like.device)
        self._needed = self.going.long()

    def over(self, going: Tensor) -> bool:
        """End a round, after which the loop is `going` () or not. Whether to leave it now."""
        self.going, self._needed = going, (self._needed + going).clamp(max=self.limit)
        self.room.note(self.name, self._needed)
        return self.room.exact and not going


def add_at(target: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """`index_add` along the first dimension, in a fixed order. On CUDA that has none of its own."""
    return (_whole_add_at if torch.compiler.is_compiling() else _add_at)(target, index, values)


def _add_at(target: Tensor, index: Tensor, values: Tensor) -> Tensor:
    if target.is_cpu:
        return target.index_add(0, index, values)
    return target.index_put((index,), values, accumulate=True)


# A compiler must take the sum as one operator. Inductor would make it atomic, in any order, and
# that of torch 2.13 then gives wrong sums on the CPU.
@torch.library.custom_op("scpf_torch::add_at", mutates_args=())
def _whole_add_at(target: Tensor, index: Tensor, values: Tensor) -> Tensor:
    return _add_at(target, index, values).contiguous()


_whole_add_at.register_fake(lambda target, index, values: target.new_empty(target.shape))
_whole_add_at.register_autograd(
    lambda ctx, gradient: (gradient, None, gradient[ctx.saved_tensors[0]]),
    setup_context=lambda ctx, inputs, output: ctx.save_for_backward(inputs[1]),
)


def numbered(codes: Tensor) -> tuple[Tensor, Tensor]:
    """`unique` of codes (L,) with its inverse, but padded with zeros to (L,)."""
    rising, order = codes.sort(stable=True)
    number = (rising != torch.cat([rising[:1], rising[:-1]])).cumsum(0)
    blank = torch.zeros_like(codes)
    return blank.scatter(0, number, rising), blank.scatter(0, order, number)
