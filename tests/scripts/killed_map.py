"""Maps the series in the file `argv[1]`, and is killed as it reads its third block."""

import os
import signal
import sys

import numpy as np
from map_support import Watched, mean_of

import ceopt_jax as ce
from ceopt_jax._runtime._checkpoints import _saving


def kill_at_the_third_block(rows):
    if len(rows) == 16 and rows[0] == 32:
        os.kill(os.getpid(), signal.SIGKILL)


_saving._SAVE_SECONDS = 0
series = Watched(np.load(sys.argv[1], mmap_mode="r"), kill_at_the_third_block)
ce.map(mean_of, series, batch_size=16, checkpoint=sys.argv[2])
