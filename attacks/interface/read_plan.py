"""What an attack declares before any trial: what it reads, and why its failure may mean little."""

from dataclasses import dataclass
from enum import Enum


class Doubt(Enum):
    """Why an attack's failure is no evidence of privacy. Results store the name; the sentence may change."""

    INSIDERS_UNUSED = "this attack does not use what the insiders know"
    SECRETS_UNUSED = "this attack does not use the secrets of the malicious agents' links"
    NOT_MODELS = "this attack expects each message to be the sender's model, and these are not"
    CROPPED = "this attack expects an image to look the same in every batch, and training.augment changes it"
    INEXACT = "this attack needs exact gradients, and these messages do not give them"
    UNHEARD_ROUNDS = "this audit needs the victim's messages of every round"
    UNREADABLE = (
        "the attack cannot read this algorithm's messages, and we could not show that noise is the cause"
    )
    UNREAD = "this attack does not read the messages that have another size than the model"
    LAYERS_UNUSED = "this attack ignores the gradients of the layers before the first dense one"
    LARGE_BATCH = "a round mixes more images than the layer has units, and there this attack is weak"
    NO_PRIOR = "this attack had no auxiliary images for its prior"
    ERROR_FEEDBACK = "later rounds make up for the noise, and this attack joins only a few rounds"
    MISSING_VALUES = "values are dropped at random, and this attack is weak where many are missing"
    SUMMED_STEPS = (
        "these messages show only the sum of many steps, from which this attack rebuilds a minority"
    )
    NO_IMAGES = "this attack does not rebuild the images, from which their gradient would follow"
    GENTLE = "this attack runs at less than full force, to keep the victim's accuracy"
    LOCAL_STEPS = "this attack expects one plain step in a round"
    COARSE = "from messages this noisy or coarse, this attack takes a few images at best"
    PASSIVE = "this attack is passive, and this adversary is malicious and could do more"
    STOPPED = "the malicious messages made the run diverge or stop"
    FEW_CANDIDATES = "a class has too few images for a re-identification test"
    REVERSED = "its AUC is clearly under 0.5, so its scores are informative but reversed"

    @property
    def code(self) -> str:
        return self.name.lower()


@dataclass(frozen=True)
class ReadPlan:
    rounds: int  # how many it reads, so that a trial is simulated no further
    local: bool  # whether the messages of the victim and its neighbours are all that it reads
    doubt: Doubt | None = None
