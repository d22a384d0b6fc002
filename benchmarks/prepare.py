"""Time and memory of `epiloop prepare`, on Our World in Data's file and on ten times its rows.

python benchmarks/prepare.py owid-covid-data.zip
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MULTIPLE = 10
# In a process of its own, because a child's peak memory starts from that of its parent.
_MULTIPLY = """
import sys
import pandas as pd

table = pd.read_csv(sys.argv[1], dtype=str, keep_default_na=False)
name = "location" if "location" in table else "country"
table = table.drop(columns=["iso_code", "code"], errors="ignore").rename(columns={name: "province"})
for copy in range(int(sys.argv[3])):
    renamed = table.assign(province=table["province"] + f" {copy}")
    renamed.to_csv(sys.argv[2], mode="a", header=copy == 0, index=False)
"""


def measure(label: str, file: Path, smooth: str, out: Path) -> None:
    """Run the command once, start-up and writing included, and print a row of the table."""
    command = [sys.executable, "-c", "from epiloop.cli import main; main()", "prepare", str(file)]
    start = time.perf_counter()
    with tempfile.TemporaryFile("w+") as log:
        child = subprocess.Popen(
            [*command, "--smooth", smooth, "--out", str(out)], stdout=log, stderr=log
        )
        _, status, usage = os.wait4(child.pid, 0)
        if status:
            log.seek(0)
            sys.exit(log.read())
    wall, cpu = time.perf_counter() - start, usage.ru_utime + usage.ru_stime
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(f"| {label} | {smooth} | {cpu:.1f} | {wall:.1f} | {megabytes:.0f} |", flush=True)


def main() -> None:
    """Print the measurements as a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="owid-covid-data.csv, plain or zipped")
    file = parser.parse_args().file
    print("| Input | --smooth | CPU s | Wall s | Peak MB |\n| --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        out, larger = Path(folder, "out"), Path(folder, "larger.csv")
        for smooth in ("none", "week", "paper"):
            measure(file.name, file, smooth, out)
        subprocess.run([sys.executable, "-c", _MULTIPLY, file, larger, str(MULTIPLE)], check=True)
        measure(f"{MULTIPLE} times the rows", larger, "none", out)


if __name__ == "__main__":
    main()
