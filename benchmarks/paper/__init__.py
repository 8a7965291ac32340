"""The experiments of Shang et al. (2018), rerun: `python -m benchmarks.paper --help`."""
