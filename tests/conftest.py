import os

# The tests share two cores with the ranks that they start.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
