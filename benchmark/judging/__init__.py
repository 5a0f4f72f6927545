"""The third stage: from guesses and the truth to scores, controls and verdicts."""
