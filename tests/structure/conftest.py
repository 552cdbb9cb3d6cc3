import gc

import pytest


@pytest.fixture
def float32(float32):
    # While a float64 trace of a NumPy array is alive, JAX hands its float64 copy to float32 code.
    gc.collect()
