"""Build the last commit's sdist and wheel, install them in every way, and run the main job.

It needs Linux, git and a C compiler. If all passes, the two packages are left in dist/.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import tomllib
import zipfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
EXTRAS = ["io", "netcdf", "zarr", "images", "plot", "dask", "sklearn"]
TOOLS = ["auditwheel", "build", "patchelf", "pip>=22.3", "twine", "uv"]
PYTHON = Path("user/bin/python")  # of the fresh environment, from the temporary folder


def step(title):
    print(f"\n== {title}", flush=True)


def run(*command):
    subprocess.run(command, check=True)


def git(*arguments):
    return subprocess.check_output(["git", "-C", CHECKOUT, *arguments], text=True).splitlines()


def compare(package, found, expected):
    if found != expected:
        lacks, strays = sorted(expected - found), sorted(found - expected)
        sys.exit(f"{package.name} lacks {lacks}, and has the strays {strays}.")


def check_sdist(sdist, tracked):
    with tarfile.open(sdist) as archive:
        found = {member.name.partition("/")[2] for member in archive if not member.isdir()}
    compare(sdist, found, {"PKG-INFO", *(name for name in tracked if not name.startswith("."))})


def check_wheel(wheel, tracked):
    with zipfile.ZipFile(wheel) as archive:
        names = [name for name in archive.namelist() if not re.search(r"/$|\.dist-info/", name)]
    expected = {"trmanifold.libs/OpenMP"}
    for name in tracked:
        if name.startswith("trmanifold/"):
            expected.add(name)
        elif name.startswith("_ext/") and name.endswith((".pyi", ".pyx")):
            expected.add("trmanifold/" + name.replace(".pyx", ".so"))
    untagged = (re.sub(r"\.cpython-[^.]+", "", name) for name in names)
    compare(wheel, {re.sub(r"libg?omp-.+", "OpenMP", name) for name in untagged}, expected)


def build(source, commit):
    """Return the sdist, and the repaired wheel that is built from it."""
    run("git", "clone", "--quiet", "--no-checkout", CHECKOUT, source)
    run("git", "-C", source, "checkout", "--quiet", "--detach", commit)
    run("pyproject-build", "--installer=uv", "--outdir=built", source)
    run("auditwheel", "repair", "--wheel-dir=repaired", *Path("built").glob("*.whl"))
    (sdist,), (wheel,) = Path.cwd().glob("built/*.tar.gz"), Path.cwd().glob("repaired/*.whl")
    tracked = git("ls-tree", "-r", "--name-only", commit)
    check_sdist(sdist, tracked)
    check_wheel(wheel, tracked)
    run("twine", "check", "--strict", sdist, wheel)
    return sdist, wheel


def pin_minimums(name, requirements):
    """Write constraints that hold each requirement at its lower bound, and return their file."""
    pins = {re.sub(r"\[.*\]", "", line).replace(">=", "==") for line in requirements}
    Path(name).write_text("\n".join(sorted(pins)))
    return name


def install_and_use(source, installer, package, extras):
    run(sys.executable, "-m", "venv", "--clear", "--without-pip", PYTHON.parents[1])
    requirement = f"trmanifold[{','.join(extras)}] @ {package}" if extras else package
    run(*installer, "--quiet", requirement)
    run(PYTHON, source / "tools/main_job.py", "--openmp", *extras)


def check(folder):
    (commit,) = git("rev-parse", "HEAD")
    source = folder / "source"

    step(f"Build {commit[:7]}")
    run(sys.executable, "-m", "venv", "tools")
    run("tools/bin/pip", "install", "--quiet", "--no-compile", *TOOLS)
    os.environ["PATH"] = f"{folder / 'tools/bin'}{os.pathsep}{os.environ['PATH']}"
    sdist, wheel = build(source, commit)

    settings = tomllib.loads((source / "pyproject.toml").read_text("utf-8"))
    project = settings["project"]
    optional = [line for extra in EXTRAS for line in project["optional-dependencies"][extra]]
    minimums = pin_minimums("run.txt", project["dependencies"] + optional)
    builders = pin_minimums("build.txt", settings["build-system"]["requires"])
    pip = ["pip", "--python", PYTHON, "install", "--no-compile"]
    uv = ["uv", "pip", "install", "--python", PYTHON]
    oldest = [*uv, "--constraints", minimums]
    cases = {
        "The wheel, with no extras": (uv, wheel.as_uri(), []),
        "The wheel, with the extras": (uv, wheel.as_uri(), EXTRAS),
        "The wheel, with no extras, on the minimum versions": (oldest, wheel.as_uri(), []),
        "The wheel, with the extras, on the minimum versions": (oldest, wheel.as_uri(), EXTRAS),
        "The sdist, built with the minimum versions": (
            [*uv, "--build-constraints", builders],
            sdist.as_uri(),
            [],
        ),
        "The git URL, by pip": (pip, f"git+{CHECKOUT.as_uri()}@{commit}", []),
    }
    failed = []
    for title, case in cases.items():
        step(title)
        try:
            install_and_use(source, *case)
        except subprocess.CalledProcessError:
            failed.append(title)
    if failed:
        sys.exit("\n".join(f"Failed: {title}" for title in failed))

    step("Passed")
    (CHECKOUT / "dist").mkdir(exist_ok=True)
    for package in sdist, wheel:
        print(shutil.copy(package, CHECKOUT / "dist"))


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    if git("status", "--porcelain"):
        print("Uncommitted changes are left out.", file=sys.stderr)
    os.environ.pop("PYTHONPATH", None)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        check(Path(folder))


if __name__ == "__main__":
    main()
