"""The referee: suites, data, simulator, eavesdropper, scoring and reports. Import `gossipleak`, not this."""
