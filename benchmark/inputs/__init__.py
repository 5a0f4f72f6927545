"""The first stage: from suites, data, models, graphs and plug-ins to a checked plan."""
