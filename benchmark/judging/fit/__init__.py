"""Whether a recording follows the rule that it declares. It is told from the messages alone."""
