import signal

# A shell that runs the tests in the background ignores Ctrl-C, and the runs that they interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
