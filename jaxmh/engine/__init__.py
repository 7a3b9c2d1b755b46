"""Speed alone: noise, staging, blocks of paths, threads and devices, and rewrites for the CPU."""
