"""Objects that give their own state, to be pickled inside a result."""

from functools import cached_property
from typing import Any, ClassVar


class Storable:
    """It is stored under the name of its class, with all its attributes but the cached ones.

    The class may move freely. To rename it or an attribute, add a line to `_migration.py`.
    """

    kinds: ClassVar[dict[str, type["Storable"]]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        Storable.kinds[cls.__name__] = cls

    def state(self) -> dict[str, Any]:
        """The attributes from which `restored` makes an object that answers alike."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Any:
        """The constructor is not called: a new fit would not repeat the last digits."""
        twin = object.__new__(cls)
        vars(twin).update(state)
        return twin
