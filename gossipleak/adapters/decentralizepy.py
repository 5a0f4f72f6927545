"""Records the nodes of decentralizepy (Dhasade et al., 2023). One line of their config changes:

    [SHARING]
    sharing_package = gossipleak.adapters.decentralizepy
    sharing_class = Sharing

Each node then writes its part of the transcript into its log folder. The training settings are not read from
the config: they are observed while the node trains its first round.
"""

from multiprocessing.util import Finalize
from pathlib import Path
from typing import Any

from decentralizepy.sharing.Sharing import Sharing as Unrecorded

from gossipleak.adapters.bystander import Bystander, warn
from gossipleak.adapters.watching import Watch
from gossipleak.benchmark.training.recorder import Recorder
from gossipleak.benchmark.training.transcript.parts import SUFFIX


class Sharing(Unrecorded):
    """decentralizepy's own, which also records what its node sends. `record_to` names the folder."""

    def __init__(self, *arguments: Any, record_to: str | None = None, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._folder = record_to or self.log_dir
        self._recorder: Recorder | None = None
        self._bystander = Bystander()
        self._watch = Watch(self._bystander)
        self._watch.begin()

    def get_data_to_send(self, degree: int | None = None) -> dict[str, Any]:
        data: dict[str, Any] = super().get_data_to_send(degree)
        self._bystander.attempt(self._record, data)
        if self.communication_round or self._bystander.stands_aside:
            self._watch.end()
        return data

    def _record(self, data: dict[str, Any]) -> None:
        if self._recorder is None:
            self._recorder = self._open()
        elif self.communication_round == 1:
            self._warn_of_resets()
        received = self.decompress_data(dict(data))  # so that a lossy compressor counts as it should
        self._recorder.record(self.communication_round, self.uid, received["params"])

    def _open(self) -> Recorder:
        recorder = Recorder(
            Path(self._folder) / f"{self.uid}{SUFFIX}",
            graph=[[i, j] for i in range(self.graph.n_procs) for j in self.graph.neighbors(i)],
            defense="train-then-average",
            options={"eta": self._watch.training().eta},
            victim=self.uid,
            images=len(self.dataset.get_trainset(1, False)),
            **self._watch.declaration(),
        )
        # A node never tells its Sharing that the run is over, and multiprocessing skips atexit.
        Finalize(None, recorder.close, exitpriority=0)
        return recorder

    def _warn_of_resets(self) -> None:
        first, last = self._watch.optimizers[0], self._watch.optimizers[-1]
        if first is not last and any(first.state.values()):
            warn(
                "This node resets its optimizer each round, but is recorded as keeping it, so attacks "
                "may understate the leak after round 0. Run it with --reset_optimizer 0."
            )
