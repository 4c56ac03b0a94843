import os
import signal

# A shell that runs the tests in the background ignores Ctrl-C, and the runs that they interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Tests run side by side, and OpenMP's threads spin while they wait for a core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
