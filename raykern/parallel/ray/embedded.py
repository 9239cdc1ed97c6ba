"""Start a Ray for this process alone: on loopback, calling nobody, and gone at exit.

Left to itself, a head node listens on every interface and asks cloud metadata addresses where it
is, even with usage statistics off. Nothing here may import Ray before the environment is set.
"""

import atexit
import logging
import os
import secrets
import signal
import site
import subprocess
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from types import ModuleType

import psutil

from raykern.parallel.backend import cluster_address, ray_is_running

_starting = threading.Lock()


def private_settings(home: Path) -> dict[str, str]:
    """The environment for a head node that stays on this machine. `home` is a new folder."""
    # While this file is in the home folder, Ray makes no metadata request. It has no other switch.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        "HOME": str(home),
        "USERPROFILE": str(home),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "disabled",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # loopback alone, on Linux too
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # or each worker rebuilds a `uv run` environment
        # Ray would keep its token under HOME, where workers, with the real one, do not look.
        "RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex(32),
    }


def import_private_ray() -> ModuleType:
    """Ray, made to heed `private_settings` even if it was imported or used before they were set."""
    import ray

    from raykern.parallel.ray.private import heed_private_settings

    heed_private_settings()
    return ray


def connect() -> None:
    """Use the Ray that is running, or the one at RAY_ADDRESS, or else start one."""
    with _starting:
        address = cluster_address()
        if not ray_is_running() and address in (None, "local"):
            if address is None and os.environ.get("RAY_ADDRESS"):
                warnings.warn(
                    "RAY_ADDRESS names a dashboard, which only takes submitted jobs, so a Ray is "
                    "started on this machine. To work on that cluster, give ray://HEAD:10001.",
                    stacklevel=1,
                )
            return start_embedded()
        with nullcontext() if ray_is_running() else _settings_restored():
            import ray

            from raykern.parallel.ray.private import check_version

            check_version()
            try:
                if not ray.is_initialized():
                    _join(ray, address)
            except ray.exceptions.RayError as error:
                raise RuntimeError(f"Cannot join the Ray at {address}: {error}") from error


def _join(ray: ModuleType, address: str | None, tries: int = 3) -> None:
    """Ray Client's server now and then dies as it forks (ray-project/ray#63202)."""
    try:
        ray.init(address=address, logging_level=logging.WARNING)
    except ConnectionAbortedError:
        if tries == 1:
            raise
        _join(ray, address, tries - 1)


def start_embedded(**options: object) -> None:
    """Start Ray with these options of `ray.init`. It runs until this process ends."""
    home = Path(tempfile.mkdtemp(prefix="rk-"))
    callers = {"HOME": str(Path.home()), "USERPROFILE": str(Path.home())}
    before = set(psutil.Process().children())
    try:
        with _settings_restored():
            # Packages installed with `pip --user` are found through HOME as well.
            os.environ.update(private_settings(home), PYTHONUSERBASE=site.getuserbase())
            os.environ.pop("RAY_ADDRESS", None)  # which Ray's own processes would inherit
            if "RAY_TMPDIR" not in os.environ and len(str(home)) < 30:  # socket paths are short
                options.setdefault("_temp_dir", str(home))
            import_private_ray().init(
                address="local",
                logging_level=logging.ERROR,
                log_to_driver=False,
                runtime_env={"env_vars": callers},  # for credentials and caches
                **{"include_dashboard": False} | options,
            )
    finally:
        children = set(psutil.Process().children()) - before
        _guard({process for process in children if _is_rays(process)}, home)


def _is_rays(process: psutil.Process) -> bool:
    """Another thread of the caller may have started a process in the same seconds."""
    with suppress(psutil.Error):
        words = process.cmdline()
        return any(f"{os.sep}ray{os.sep}" in word or word.startswith("ray::") for word in words)
    return False


@contextmanager
def _settings_restored() -> Iterator[None]:
    """Undo what we and `ray.init` do to the environment, the hooks and SIGTERM's handler."""
    environment, hook = dict(os.environ), sys.excepthook
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)
        sys.excepthook = hook
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


def _guard(started: set[psutil.Process], home: Path) -> None:
    """Hand Ray's processes, even those of an interrupted start, to a watchdog."""
    owner = os.getpid()
    pids = [str(pid) for pid in (owner, *(process.pid for process in started))]
    script = Path(__file__).with_name("watchdog.py")
    watchdog = subprocess.Popen(
        [sys.executable, "-P", str(script), str(home), *pids],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,  # out of Ctrl-C's reach
    )
    assert watchdog.stdout is not None
    with watchdog.stdout as ready:
        ready.readline()

    @atexit.register
    def stop() -> None:
        if os.getpid() == owner and watchdog.poll() is None:
            try:
                sys.modules["ray"].shutdown()
            finally:
                watchdog.terminate()
                watchdog.wait()
