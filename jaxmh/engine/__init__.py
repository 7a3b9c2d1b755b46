"""Speed alone: noise, staging, rewritten operations, blocks of paths, threads and devices."""
