"""The stored form of an object, which is stated once and serves both ways."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Any


@dataclass(frozen=True)
class Codec:
    """From an object to plain data, and back. None is stored as None."""

    to_plain: Callable[[Any], Any] = lambda value: value
    from_plain: Callable[[Any], Any] = lambda state: state

    def store(self, value: Any) -> Any:
        return None if value is None else self.to_plain(value)

    def restore(self, state: Any) -> Any:
        return None if state is None else self.from_plain(state)


def listed(codec: Codec) -> Codec:
    """Of a tuple of such objects."""
    return Codec(lambda values: list(map(codec.store, values)), lambda states: tuple(map(codec.restore, states)))


def fields(make: Callable[..., Any], *plain: str, paths: Mapping[str, str] | None = None, **parts: Codec) -> Codec:
    """A dict of an object's attributes: the `plain` ones as they are, and the `parts` each by its own codec.

    `paths` leads to each attribute that is not named as its key is. `make` takes the keys as its arguments, so a key
    that an older format lacks gets its default there.
    """
    codecs, paths = dict.fromkeys(plain, Codec()) | parts, paths or {}
    return Codec(
        lambda value: {key: codec.store(attrgetter(paths.get(key, key))(value)) for key, codec in codecs.items()},
        lambda state: make(**{key: codec.restore(state[key]) for key, codec in codecs.items() if key in state}),
    )
