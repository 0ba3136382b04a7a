import gc
import os

from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
# Compiling forms makes millions of small objects. At Python's own pace, collecting them takes a
# third of the suite's time.
gc.set_threshold(50_000)
settings.register_profile("ocp", deadline=None, derandomize=True, database=None, max_examples=150)
settings.load_profile("ocp")
