import os

# The suite runs one process a core, so threaded linear algebra would only compete with itself.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
