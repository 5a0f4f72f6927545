"""From a view to the victim's gradient or displacement, by the defense's public rule alone."""
