import os

# BLAS reads these when it is loaded, and R inherits them.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

from benchmarks.report import main  # noqa: E402

main()
