"""The schemes, one file each. They are exported from `jaxmh`."""
