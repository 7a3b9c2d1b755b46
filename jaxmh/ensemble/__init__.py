"""The calls on many paths. Each is a thin function over recorders that compose."""
