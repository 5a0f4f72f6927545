"""What images look like, learned from the auxiliary ones."""
