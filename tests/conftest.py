import os

from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("ocp", deadline=None, derandomize=True, database=None, max_examples=150)
settings.load_profile("ocp")
