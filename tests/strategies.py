"""Inputs for the tests of properties. Importing this makes Hypothesis draw from a fixed seed."""

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def floats(low, high, shape=None):
    one = st.floats(low, high, allow_subnormal=False).map(lambda value: round(value, 6))
    return one if shape is None else arrays(float, shape, elements=one, fill=st.nothing())
