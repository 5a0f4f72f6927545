"""From a suite of either kind to its plan."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gossipleak.benchmark.inputs import convex, planning, plugins
from gossipleak.benchmark.inputs.convex import ConvexPlan
from gossipleak.benchmark.inputs.plan import Plan
from gossipleak.benchmark.inputs.suite.reader import Suite


def of(suite: Suite, plugin_files: Sequence[str | Path] = ()) -> Plan | ConvexPlan:
    files = plugins.load([*suite.plugins, *plugin_files])
    parts = planning.with_plugins(suite.parts, files)
    suite = replace(suite, parts=parts, plugins=[source.path for source in files])
    return convex.build(suite, files) if suite.kind == "convex" else planning.build(suite, files)
