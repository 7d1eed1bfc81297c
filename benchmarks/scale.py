"""Memory against the number of ranks, and the largest run that 2 cores and 24 GB allow.

python benchmarks/scale.py memory     # n = 15,000, on 1 and 4 ranks
python benchmarks/scale.py nside32    # TQU on 70% of the sky, on 2 ranks
"""

import argparse
import tempfile
from pathlib import Path

from cases import write_models, write_white_case
from timing import Measured, lowl


def show(name: str, pixels: int, measured: Measured) -> None:
    share = measured.gigabytes * 1e9 / (8 * pixels**2)
    print(f"{name}: {measured.seconds:.0f} s; {measured.gigabytes:.2f} GB a rank, {share:.2f} of one n×n matrix")
    print("".join(f"    {line}\n" for line in measured.log.splitlines() if line.endswith(" s")), end="", flush=True)


def memory(folder: Path) -> None:
    # A signal to l = 71 has more modes than there are pixels, so QML must factorise the n×n covariance.
    sections = 'likelihood = { method = "direct" }\nqml = { lmax = 24 }'
    run = write_white_case(folder, 32, 5000, 71, 1, sections)
    for command in ("likelihood", "qml"):
        for ranks in (1, 4):
            show(f"{command}, n = 15000, {ranks} rank(s)", 15_000, lowl(command, run, ranks=ranks))


def nside32(folder: Path) -> None:
    kept = round(0.7 * 12 * 32**2)
    sections = 'likelihood = { models = "models.h5", lmax = 29 }\nqml = { lmax = 64 }'
    run = write_white_case(folder, 32, kept, 95, 10, sections)
    write_models(folder / "models.h5", 10, 95)
    for command in ("qml", "likelihood"):
        show(f"{command}, n = {3 * kept}, 2 ranks", 3 * kept, lowl(command, run, ranks=2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("run", choices=["memory", "nside32"])
    with tempfile.TemporaryDirectory() as scratch:
        {"memory": memory, "nside32": nside32}[parser.parse_args().run](Path(scratch))
