"""Kill drivers, workers and runners at random while a store is filled, grown, updated and dropped from.

    python -m tests.soak [KILLS] [--seed N] [--store s3://BUCKET/NAME.zarr]

After every kill the store must be whole, and no result may be lost, computed again, or stale.
"""

import argparse
import os
import random
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil

import bench
from tests.processes import Processes, free_port, write_study

METHOD = """
import helper
@bench.method
def mine(system, tolerance, omega):
    time.sleep(0.04)
    return spsolve(system.matrix, system.rhs), getattr(helper, "VERSION") * 1000 + round(100 * omega)
"""


class Soak:
    def __init__(self, processes, store, rng):
        self.processes, self.store, self.rng, self.kills = processes, store, rng, Counter()
        self.address = f"tcp://127.0.0.1:{(port := free_port())}"
        processes.scheduler(port)
        self.workers = [self.worker() for _ in range(2)]
        self.sizes, self.version, self.known = [4], 1, {}

    def worker(self):
        return self.processes.worker(self.address, "--no-nanny")

    def check(self, leaving):
        """`leaving` says which results this command may withdraw: all of them in one step, or none."""
        try:
            rows = bench.store.tasks(bench.store.load(self.store)).query("status != 'pending'")
        except bench.InputError as error:
            assert not self.known and "no store here" in str(error), error
            return
        assert (rows.status == "converged").all(), rows.query("status != 'converged'").message.tolist()
        now = {(row.method, row.M, row.omega): (row.time, row.iterations) for row in rows.itertuples()}
        changed = {task for task, result in self.known.items() if now.get(task) != result}
        assert changed in (set(), {task for task, result in self.known.items() if leaving(task, result)}), changed
        assert len({count // 1000 for (method, _, _), (_, count) in now.items() if method == "mine"}) <= 1
        self.known = now

    def strike(self, driver, command, remote):
        victim = (
            self.rng.choice(["driver", "driver", "runner", *["worker"] * remote]) if command != "drop" else "driver"
        )
        if victim == "worker":
            self.workers.pop(self.rng.randrange(2)).kill()
            self.workers.append(self.worker())
        elif victim == "runner":
            try:
                parents = self.workers if remote else [driver]
                self.rng.choice([child for p in parents for child in psutil.Process(p.pid).children()]).kill()
            except (IndexError, psutil.Error):
                return
        else:
            driver.kill()
        self.kills[command, victim] += 1
        return victim

    def writing(self):
        with suppress(OSError):
            return bench.store.files.open_files(self.store).get("run/driver.json")

    def run(self, command, arguments, leaving):
        """Repeat a command until it ends by itself. Kills fall after it has taken the lease, and ever later."""
        for attempt in range(100):
            remote, note = self.rng.random() < 0.6, self.writing()
            flags = ["--scheduler", self.address] * remote if command != "drop" else []
            driver = self.processes.bench(*arguments, *flags)
            while driver.poll() is None and self.writing() in (note, None):
                time.sleep(0.005)
            for _ in range(3 if attempt < 5 else 0):  # four losses of one task alone would get it blamed
                time.sleep(self.rng.uniform(0, 0.5 if command == "drop" else self.rng.choice([0.5, 2])))
                if driver.poll() is not None or self.strike(driver, command, remote) == "driver":
                    break
            code = driver.wait(120)
            self.check(leaving)
            assert code <= 0 or (command == "drop" and "store has no" in driver.output()), driver.output()
            if code >= 0:
                return

    def submit(self, command):
        Path("helper.py").write_text(f"VERSION = {self.version}\n")
        write_study(f"'pipe', ['sor', mine], {self.sizes}, omega=np.arange(100, 180, 5) / 100, keep='history'", METHOD)
        arguments = ["submit", "study.py", "--store", self.store, *["--update"] * (command == "update")]
        self.run(command, arguments, lambda task, result: task[0] == "mine" and result[1] // 1000 != self.version)
        assert len(self.known) == 32 * len(self.sizes)
        for (method, _, omega), (_, count) in self.known.items():
            assert method != "mine" or count == 1000 * self.version + round(100 * omega)

    def round(self):
        self.sizes.append(self.rng.choice(sorted({*range(4, 12)} - {*self.sizes})))
        self.submit("grow")
        self.version += 1
        self.submit("update")
        gone = self.sizes.pop(0)
        self.run("drop", ["drop", self.store, "-M", gone], lambda task, result: task[1] == gone)
        assert len(self.known) == 32 * len(self.sizes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kills", nargs="?", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--store", default="soak.zarr")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        processes = Processes(Path(folder))
        try:
            soak = Soak(processes, given.store, random.Random(given.seed))
            soak.submit("submit")
            while soak.kills.total() < given.kills:
                soak.round()
                print(soak.kills.total(), "kills", file=sys.stderr)
        finally:
            processes.end()
    print(f"Survived {soak.kills.total()} kills:", *(f"{c} {v} {n};" for (c, v), n in sorted(soak.kills.items())))


if __name__ == "__main__":
    main()
