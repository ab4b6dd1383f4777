"""A PostgreSQL server of the tests' own, on a Unix socket in a temporary folder."""

import glob
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

PASSWORD = "s3cr3t-word"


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
