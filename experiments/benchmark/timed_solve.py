"""One default solve of a made-up mandate, as a script that an older commit can run too. It prints a line of JSON.

Its arguments are a file for the policy, and the keywords of `mandate` as JSON.
"""

import json
import resource
import sys
import time

import numpy as np

import scapi
from experiments.sizes.mandates import mandate
from experiments.sizes.measuring import MAXRSS_UNIT


def main(policy_file: str, keywords: str) -> None:
    sizes = json.loads(keywords)
    scapi.solve(mandate(**sizes | {"assets": 6, "factors": 1}).with_settings(device="cpu"))  # compiles the kernels
    problem, began = mandate(**sizes).with_settings(device="cpu"), time.process_time()
    result = scapi.solve(problem)
    measured = {
        "seconds": time.process_time() - began,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * MAXRSS_UNIT / 1e9,
        "gap": result.certainty_equivalent.gap,
        "status": result.status,
        "path_steps": result.path_steps,
        "steps": result.iterates[-1].steps,
    }
    np.savez(policy_file, allow_pickle=False, **result.policy.to_arrays())
    print(json.dumps(measured))


if __name__ == "__main__":
    main(*sys.argv[1:])
