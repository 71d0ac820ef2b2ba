"""What each rank does for Lightning's test on two processes. Run by torchrun, with a folder."""

import sys

from tests.helpers import batches, wait_for_gloo
from tests.trainers.test_trainers import Task, fit, with_decay_split


class Shared(Task):
    def training_step(self, batch, index):
        rows = slice(5) if self.global_rank == 0 else slice(5, None)
        return super().training_step([tensor[rows] for tensor in batch], index)


if __name__ == "__main__":
    options = {"devices": 2, "strategy": "ddp", "use_distributed_sampler": False}
    _, trainer = fit(Shared(with_decay_split), batches(5), **options)
    trainer.save_checkpoint(f"{sys.argv[1]}/end.ckpt")
    wait_for_gloo()
