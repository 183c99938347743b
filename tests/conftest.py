import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public reference networks, which is not part of the project."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("PYOMO_WDN_DATA", default))
    if not folder.is_dir():
        pytest.skip("no reference data: set PYOMO_WDN_DATA to its folder")
    return folder
