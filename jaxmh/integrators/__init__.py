"""The steps that users build and call: a scheme and its transition, joined to the engine."""
