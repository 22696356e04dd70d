import warnings

import pytest


@pytest.fixture(autouse=True)
def no_numpy_warnings():
    """An overflow or a division by zero anywhere in the maths fails the test that met it."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        yield
