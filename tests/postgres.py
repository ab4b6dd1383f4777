"""A PostgreSQL server of the tests' own, on a Unix socket in a temporary folder."""

import glob
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

PASSWORD = "s3cr3t-word"
PGBOUNCER = shutil.which("pgbouncer") or shutil.which("/usr/sbin/pgbouncer")


class Server:
    def __init__(self):
        local = Path(__file__).parent.parent / ".venv/postgres/bin/initdb"
        found = [shutil.which("initdb"), *glob.glob("/usr/lib/postgresql/*/bin/initdb"), local]
        self.programs = Path(next(p for p in found if p and os.path.exists(p))).resolve().parent
        self.folder, self.databases = Path(tempfile.mkdtemp()), 0
        self.user = "nobody" if os.getuid() == 0 else None  # it refuses to run as root
        (self.folder / "password").write_text(PASSWORD)
        if self.user:
            shutil.chown(self.folder, self.user)
        self.run("initdb", "--no-sync", "-U", "me", "--pwfile=password", "-A", "password", "data")
        self.start()

    def run(self, program, *arguments):
        command = self.programs / program, *arguments
        subprocess.run(command, cwd=self.folder, user=self.user, check=True, capture_output=True)

    def start(self):
        options = f"-k {self.folder} -c listen_addresses=''"
        self.run("pg_ctl", "start", "-D", "data", "-l", "log", "-o", options)

    def stop(self):
        self.run("pg_ctl", "stop", "-D", "data", "-m", "immediate")

    def url(self, database):
        return f"postgresql://me:{PASSWORD}@/{database}?host={self.folder}"

    def new_database(self):
        import psycopg

        self.databases += 1
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE d{self.databases}")
        return self.url(f"d{self.databases}")

    def close(self):
        self.stop()
        shutil.rmtree(self.folder)


class Bouncer:
    """PgBouncer in transaction mode, before a `Server`. Clients take turns on two connections."""

    def __init__(self, server):
        self.folder = server.folder
        (self.folder / "users").write_text(f'"me" "{PASSWORD}"\n')
        (self.folder / "bouncer.ini").write_text(
            f"[databases]\n* = host={self.folder}\n[pgbouncer]\nunix_socket_dir = {self.folder}\n"
            "listen_port = 6432\nauth_type = plain\nauth_file = users\npool_mode = transaction\n"
            "default_pool_size = 2\nserver_round_robin = 1\n"
        )
        self.process = subprocess.Popen(
            [PGBOUNCER, "-q", "bouncer.ini"], cwd=self.folder, user=server.user
        )
        while not (self.folder / ".s.PGSQL.6432").exists():
            assert self.process.poll() is None
            time.sleep(0.01)

    def close(self):
        self.process.terminate()
        self.process.wait()
