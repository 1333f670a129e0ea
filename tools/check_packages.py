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
EXTRAS = ["io", "netcdf", "zarr", "images", "plot", "dask"]
TOOLS = ["auditwheel", "build", "patchelf", "pip>=22.3", "twine", "uv"]


def step(title):
    print(f"\n== {title}", flush=True)


def run(*command):
    if subprocess.run(command).returncode:
        sys.exit(f"Failed: {' '.join(map(str, command))}")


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


def install_and_use(source, title, package, extras=(), options=(), installer=("uv", "pip")):
    step(title)
    python = Path("user/bin/python").absolute()
    run(sys.executable, "-m", "venv", "--clear", "--without-pip", "user")
    requirement = f"trmanifold[{','.join(extras)}] @ {package}"
    # pip takes --python before its command, and uv after it.
    words = ["--python", python, "install"] if "uv" not in installer else ["install", "-p", python]
    run(*installer, *words, "--quiet", "--no-compile", *options, requirement)
    run(python, source / "tools/main_job.py", "--openmp", *extras)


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
    oldest = ["--constraints", pin_minimums("run.txt", project["dependencies"] + optional)]
    builders = pin_minimums("build.txt", settings["build-system"]["requires"])

    for title, package, extras, options in [
        ("The wheel, with no extras", wheel, [], []),
        ("The wheel, with the extras", wheel, EXTRAS, []),
        ("The wheel, with no extras, on the minimum versions", wheel, [], oldest),
        ("The wheel, with the extras, on the minimum versions", wheel, EXTRAS, oldest),
        ("The sdist, built by the minimum versions", sdist, [], ["--build-constraints", builders]),
    ]:
        install_and_use(source, title, package.as_uri(), extras, options)
    url = f"git+{CHECKOUT.as_uri()}@{commit}"
    install_and_use(source, "The git URL, by pip", url, installer=["pip"])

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
