import pytest

from tests.support import make_trial, reference_dir


@pytest.fixture
def trial():
    return make_trial()


@pytest.fixture
def shared():
    if reference_dir() is None:
        pytest.skip("SKWY_REFERENCE_DIR does not name the folder of published results and data")
    return reference_dir()
