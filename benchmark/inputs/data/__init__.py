"""Image data sets: reading them, and dealing their images to the roles of a trial."""
