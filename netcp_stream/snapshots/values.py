"""Types for kept values that JSON would hold badly."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import PlainSerializer, PlainValidator, WrapSerializer


class SampleStore:
    """Thousands of short runs of samples as one array."""

    def __init__(self, packed: NDArray[np.float64] | None = None) -> None:
        self._parts: list[Any] = [np.empty(0) if packed is None else packed]
        self._size = len(self._parts[0])

    def put(self, samples: NDArray[Any]) -> dict[str, Any]:
        """Returns the place to give to `get`, on a store made from `packed()`."""
        self._parts.append(samples.ravel())
        self._size += samples.size
        return {"at": self._size - samples.size, "shape": samples.shape}

    def put_buffer(self, held: bytearray) -> dict[str, Any]:
        """`put` without a copy or a view, which would stop it from growing. Pack before it does."""
        self._parts.append(held)
        self._size += (count := len(held) // 8)
        return {"at": self._size - count, "shape": (count,)}

    def get(self, place: dict[str, Any]) -> NDArray[np.float64]:
        first, shape = place["at"], place["shape"]
        return self._parts[0][first : first + int(np.prod(shape))].reshape(shape).copy()

    def packed(self) -> NDArray[np.float64]:
        parts = [np.frombuffer(it) if type(it) is bytearray else it for it in self._parts]
        return np.concatenate(parts, dtype=np.float64)


Samples = Annotated[
    NDArray[np.float64],
    PlainValidator(lambda place, info: info.context.get(place)),
    PlainSerializer(lambda samples, info: info.context.put(samples)),
]

# Samples in a buffer that can be searched for a run of them.
SampleBytes = Annotated[
    bytearray,
    PlainValidator(lambda place, info: bytearray(info.context.get(place).tobytes())),
    PlainSerializer(lambda held, info: info.context.put_buffer(held)),
]

# Marks a NamedTuple, which would otherwise be saved by position.
ByName = WrapSerializer(lambda held, plain: dict(zip(held._fields, plain(held), strict=True)))
