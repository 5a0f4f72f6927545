"""The public model as a function of one flat weight vector, for many weight vectors at once."""

from gossipleak.gossip.model.dense import Dense
from gossipleak.gossip.model.flat import Model, label_error

__all__ = ["Dense", "Model", "label_error"]
