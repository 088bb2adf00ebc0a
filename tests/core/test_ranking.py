import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from netcp_core.routes.ranking import heapify, lowest, pop_lowest


@given(st.lists(st.integers(-5, 5) | st.floats(allow_nan=False), max_size=40))
def test_indices_come_in_the_order_of_a_stable_sort(keys):
    keys, heap = np.array(keys, float), np.empty(len(keys), np.int64)
    heapify(keys, heap)
    ranked = [pop_lowest(keys, heap, taken) for taken in range(len(keys))]
    assert ranked == sorted(range(len(keys)), key=lambda index: keys[index])
    for most in (0, 3, 50):
        assert lowest(keys, most).tolist() == ranked[:most]
