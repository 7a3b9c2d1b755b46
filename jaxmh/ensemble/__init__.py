"""Many paths at once. The public functions are exported from `jaxmh`."""
