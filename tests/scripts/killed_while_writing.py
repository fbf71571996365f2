"""Usage: killed_while_writing.py CHECKPOINT. Gets SIGKILL halfway through its third save."""

import os
import signal
import stat
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from support import solve

from ceopt_jax._runtime._checkpoints import _checkpoint

saves = []
flush_to_disk = os.fsync


def die_on_the_third(descriptor):
    if stat.S_ISREG(os.fstat(descriptor).st_mode):
        saves.append(descriptor)
    if len(saves) == 3:
        os.ftruncate(descriptor, os.fstat(descriptor).st_size // 2)
        os.kill(os.getpid(), signal.SIGKILL)
    flush_to_disk(descriptor)


os.fsync = die_on_the_third
_checkpoint.Checkpoint.is_due = lambda _: True
solve("rastrigin", under="disc", checkpoint=sys.argv[1])
