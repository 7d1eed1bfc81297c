import os
from pathlib import Path

import pytest

from lowl_hpc.parallel.engine import Engine
from lowl_hpc.parallel.launch import world

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture(scope="session")
def shared():
    """The reference cases and real data, which live beside the checkout."""
    folder = Path(os.environ.get("LOWL_SHARED", ROOT.parent / "shared"))
    if not (folder / "cases").is_dir():
        pytest.skip(f"the reference cases and real data are not in {folder}")
    return folder


@pytest.fixture(scope="session")
def engine():
    """All the ranks that pytest runs on, with blocks so small that every rank owns part of a small matrix."""
    return Engine(world(), block=6)


@pytest.fixture
def common_path(engine, tmp_path):
    """One temporary folder for all ranks."""
    yield engine.comm.bcast(tmp_path)
    engine.comm.barrier()
