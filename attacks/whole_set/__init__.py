"""One set of guesses for all rounds at once, where each message mixes most of the victim's images."""
