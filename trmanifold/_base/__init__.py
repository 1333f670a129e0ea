"""Arrays of any library, checks of input, and optional imports."""

try:
    import trmanifold._ext.lists  # noqa: F401
except ModuleNotFoundError as error:
    if not (error.name or "").startswith("trmanifold._ext"):
        raise
    raise ImportError(
        f"trmanifold was imported from its source folder, {__file__.rpartition('_base')[0]}, "
        "which holds no compiled extension. Install it with `pip install .` and start Python in "
        "another folder (or with `python -P`), or make an editable install with "
        "`pip install --no-build-isolation -e .`."
    ) from None
