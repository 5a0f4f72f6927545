"""What an attack is given, and what it must define."""
