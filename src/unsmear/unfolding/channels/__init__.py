"""Several final states or periods share one true spectrum."""

from unsmear.unfolding.channels.channel import Channel
from unsmear.unfolding.channels.unfold import unfold_channels

__all__ = ["Channel", "unfold_channels"]
