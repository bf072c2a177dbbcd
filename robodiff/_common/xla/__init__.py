"""Workarounds for what XLA does slowly or wrongly on a CPU. docs/architecture.md lists the traps."""
