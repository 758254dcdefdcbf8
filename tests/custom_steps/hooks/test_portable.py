"""A model sent to a new process, as to a cluster's worker, is still whole there."""

import pickle
import subprocess
import sys

import cloudpickle
import numpy as np

from support.saved import MODELS, support_of

LOAD = """
import pickle, sys
density, models = pickle.load(sys.stdin.buffer)
pickle.dump([density(model) for model in models], sys.stdout.buffer)
"""


def test_every_model_keeps_its_density():
    def density(model):
        return float(model.compile_logp(mode="FAST_COMPILE")(model.initial_point(random_seed=1)))

    models = [support_of(name).tiny_model() for name in MODELS]
    sent = cloudpickle.dumps((density, models))
    there = subprocess.run([sys.executable, "-c", LOAD], input=sent, capture_output=True)
    assert there.returncode == 0, there.stderr.decode()
    expected = [density(model) for model in models]
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(pickle.loads(there.stdout), expected)
