"""The second stage: from a planned trial to its transcript and a threat's view, with the truth apart."""
