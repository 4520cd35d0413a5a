"""A PostgreSQL cluster of our own, in a temporary folder, on a free loopback port."""

import os
import secrets
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path


class Unavailable(Exception):
    pass


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Cluster:
    """`operator` owns the databases and may make roles, but is no superuser."""

    def __init__(self, **settings):
        found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
        initdb = found[-1] if found else shutil.which("initdb")
        if initdb is None:
            raise Unavailable("the PostgreSQL server is not installed")
        try:
            import psycopg  # noqa: F401
        except ImportError:
            raise Unavailable("psycopg is not installed") from None
        self._programs = Path(initdb).parent
        self._as_user = _unprivileged()
        self._settings = {"unix_socket_directories": "", "listen_addresses": "127.0.0.1"} | settings
        self._process = None
        self._used_s = 0.0
        self.password = secrets.token_hex(12)
        self.port = free_port()

    def __enter__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="chargecard-pg-"))
        try:
            self._create()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill()
        shutil.rmtree(self.folder)

    def _create(self):
        self.log = self.folder / "server.log"
        self.password_file = self.folder / "password"
        self.password_file.write_text(self.password)
        if self._as_user:
            for path in (self.folder, self.password_file):
                shutil.chown(path, self._as_user["user"])
        options = ["--no-sync", "--auth=scram-sha-256", "--encoding=UTF8", "--locale=C"]
        made = subprocess.run(
            [self._programs / "initdb", *options, "-U", "postgres", "--pwfile=password", "data"],
            cwd=self.folder,
            capture_output=True,
            text=True,
            **self._as_user,
        )
        if made.returncode:
            raise Unavailable(f"initdb failed: {made.stderr.strip()}")
        try:
            self.start()
        except Unavailable:  # another process may have taken the port meanwhile
            self.port = free_port()
            self.start()
        self.run(f"CREATE ROLE operator LOGIN CREATEROLE PASSWORD '{self.password}'")

    def start(self):
        options = [f"--{name}={value}" for name, value in self._settings.items()]
        with self.log.open("a") as log:
            self._process = subprocess.Popen(
                [self._programs / "postgres", "-D", "data", "-p", str(self.port), *options],
                cwd=self.folder,
                stdout=log,
                stderr=log,
                **self._as_user,
            )
        # The server's own file says when it is ready, so no other listener is ever tried.
        status, deadline = self.folder / "data" / "postmaster.pid", time.monotonic() + 120
        while self._process.poll() is None and time.monotonic() < deadline:
            words = status.read_text().split() if status.exists() else []
            if words[:1] == [str(self._process.pid)] and "ready" in words:
                return
            time.sleep(0.02)
        self.kill()
        raise Unavailable(f"the server did not start: {self.log.read_text()[-500:]}")

    def kill(self):
        """An immediate shutdown: the next start must recover from the write-ahead log."""
        if self._process:
            before = os.times()
            self._process.send_signal(signal.SIGQUIT)
            self._process.wait()
            self._process = None
            self._used_s += sum(os.times()[2:4]) - sum(before[2:4])  # of children that have ended

    def restart(self):
        """A crash. Returns the processor time that all the server's processes have used so far."""
        self.kill()
        self.start()
        return self._used_s

    def connect(self, database="postgres", user="postgres", password=None):
        import psycopg

        return psycopg.connect(
            host="127.0.0.1",
            port=self.port,
            dbname=database,
            user=user,
            password=password or self.password,
            autocommit=True,
        )

    def run(self, statement, database="postgres"):
        with self.connect(database) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def url(self, database, user="operator", port=None):
        return f"postgresql://{user}@127.0.0.1:{port or self.port}/{database}"


def _unprivileged():
    """PostgreSQL refuses to run as root."""
    if os.name != "posix":
        raise Unavailable("these tests start PostgreSQL only on POSIX systems")
    if os.geteuid():
        return {}
    import pwd

    try:
        account = pwd.getpwnam("postgres")
    except KeyError:
        raise Unavailable("there is no postgres user to run the server as") from None
    return {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": []}
