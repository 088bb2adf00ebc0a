"""A `Part` marks the attributes that make up its state, and nothing more is needed to save it.

    class Counter(Part):
        total: Kept[int]

What is kept may be anything that pydantic can validate, an array, another part or a dict of parts,
or an object with `snapshot()` and `restore(arrays)`, such as a window.
"""

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Annotated, Any, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter
from typing_extensions import TypedDict

from netcp_stream.snapshots.values import SampleStore

Arrays = dict[str, NDArray[Any]]

_KEPT = object()
_T = TypeVar("_T")
Kept = Annotated[_T, _KEPT]

_SAMPLES = "samples"


class Part:
    """Its `Kept` attributes are saved under their names, less any leading underscore."""

    def new_part(self) -> "Part":
        """An empty member of this part's dict of parts, for a saved one to be read into."""
        raise NotImplementedError

    def restored(self) -> None:
        """Rebuild whatever follows from the kept attributes."""


def take(part: Part, copy: bool = True) -> tuple[dict[str, Any], Arrays]:
    """Copies of the part's state: what JSON can hold, and the arrays by dotted name.

    Without `copy` the arrays may be the part's own, so use them before it goes on.
    """
    arrays: Arrays = {}
    store = SampleStore()
    state = _take(part, "", arrays, store, copy)
    return state, arrays | {_SAMPLES: store.packed()}


def restore(part: Part, state: dict[str, Any], arrays: Arrays, whole: bool = True) -> None:
    """Read a snapshot into a new part. Raises LookupError, TypeError or ValueError for damage.

    Unless `whole`, a field that the snapshot lacks stays as it is: it is newer than the snapshot.
    """
    _Reader(arrays, SampleStore(arrays[_SAMPLES]), whole).read(part, state, "")


class _Fields(NamedTuple):
    """Each dict gives the attribute for a saved name."""

    values: dict[str, str]
    adapter: TypeAdapter[Any]
    others: dict[str, str]
    optional: set[str]  # which the settings can bring into being, after a snapshot without them


def _fields_of(part: Part) -> _Fields:
    kind: Any = type(part)
    return _declared_by(kind)


@cache
def _declared_by(kind: type) -> _Fields:
    values, types, others, optional = {}, {}, {}, set()
    for attribute, hint in get_type_hints(kind, include_extras=True).items():
        if _KEPT not in getattr(hint, "__metadata__", ()):
            continue
        name, held = attribute.lstrip("_"), get_args(hint)[0]
        if get_origin(held) is np.ndarray or any(map(_has_own_state, (held, *get_args(held)))):
            others[name] = attribute
            optional |= {name} if type(None) in get_args(held) else set()
        else:
            values[name], types[name] = attribute, hint
    layout = TypedDict(kind.__name__, types, total=False)  # type: ignore[misc]
    return _Fields(values, TypeAdapter(layout), others, optional)


def _has_own_state(kind: Any) -> bool:
    is_class = isinstance(kind, type) and get_origin(kind) is None
    return is_class and (issubclass(kind, Part) or hasattr(kind, "snapshot"))


def _take(part: Part, path: str, arrays: Arrays, store: SampleStore, copy: bool) -> dict[str, Any]:
    fields = _fields_of(part)
    values = {name: getattr(part, attribute) for name, attribute in fields.values.items()}
    state = fields.adapter.dump_python(
        values, mode="json", context=store, warnings=False, fallback=np.generic.item
    )
    for name, attribute in fields.others.items():
        held, where = getattr(part, attribute), path + name
        if held is None:
            continue
        if isinstance(held, np.ndarray):
            arrays[where] = held.copy() if copy else held
        elif isinstance(held, Part):
            state[name] = _take(held, f"{where}.", arrays, store, copy)
        elif isinstance(held, dict):
            state[name] = {
                str(k): _take(held[k], f"{where}.{k}.", arrays, store, copy) for k in held
            }
        else:
            own = held.snapshot() if copy or not hasattr(held, "views") else held.views()
            arrays |= {f"{where}.{key}": array for key, array in own.items()}
    return state


class _Reader(NamedTuple):
    arrays: Arrays
    store: SampleStore
    whole: bool

    def read(self, part: Part, state: Mapping[str, Any], path: str) -> None:
        fields = _fields_of(part)
        values = fields.adapter.validate_python(state, context=self.store)
        for name, attribute in fields.values.items():
            if self.whole or name in values:
                setattr(part, attribute, values[name])
        for name, attribute in fields.others.items():
            held, where = getattr(part, attribute), path + name
            if held is None:
                continue
            if isinstance(held, np.ndarray):
                if self.whole or where in self.arrays:
                    _fill(held, self.arrays[where], where)
            elif not isinstance(held, Part | dict):
                if (saved := dict(self._under(f"{where}."))) or self.whole:
                    held.restore(saved)
            elif name in state or (self.whole and name not in fields.optional):
                self._read_parts(part, held, state[name], where)
        part.restored()

    def _read_parts(self, owner: Part, held: Any, state: Mapping[str, Any], where: str) -> None:
        if isinstance(held, Part):
            self.read(held, state, f"{where}.")
            return
        for key, member in state.items():
            held[int(key)] = owner.new_part()
            self.read(held[int(key)], member, f"{where}.{key}.")

    def _under(self, prefix: str) -> Iterator[tuple[str, NDArray[Any]]]:
        for name, array in self.arrays.items():
            if name.startswith(prefix):
                yield name.removeprefix(prefix), np.array(array)


def _fill(held: NDArray[Any], saved: NDArray[Any], name: str) -> None:
    """Arrays have a row for each channel that there is room for, which a setting can change."""
    if (saved.dtype, saved.shape[1:]) != (held.dtype, held.shape[1:]):
        raise ValueError(f"{name} has another layout")
    held[: len(saved)] = saved[: len(held)]
