"""`python -m benchmarks [NAME...]` runs the named benchmarks, or all, each in its own process."""

import subprocess
import sys

NAMES = (
    "accuracy", "hard_cases", "tables", "traffic", "speed", "real_speed", "start_up",
    "estimators", "anomalies", "scale", "files", "report", "video", "alignment", "inpainting",
    "text", "series", "sensors", "choosing", "classic", "pcp_speed", "whole_tables", "grids",
    "measurements", "paper",
)  # fmt: skip


def main(chosen: list[str]) -> None:
    if unknown := set(chosen) - set(NAMES):
        sys.exit(f"No benchmark is called {', '.join(unknown)}. Choose from: {', '.join(NAMES)}.")
    failed = []
    for name in chosen or NAMES:
        print(f"\n## {name}", flush=True)
        options = ["--quick"] if name == "paper" else []
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *options]).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main(sys.argv[1:])
