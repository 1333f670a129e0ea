"""Objects that are described by their constructor's arguments."""

import inspect


class Settings:
    """Shows in its repr each constructor argument that is kept as an attribute of that name."""

    def __repr__(self) -> str:
        constructors = (vars(cls).get("__init__") for cls in type(self).__mro__)
        names = dict.fromkeys(
            name
            for constructor in filter(inspect.isfunction, constructors)
            for name in inspect.signature(constructor).parameters
        )
        shown = (f"{name}={getattr(self, name)!r}" for name in names if hasattr(self, name))
        return f"{type(self).__name__}({', '.join(shown)})"
