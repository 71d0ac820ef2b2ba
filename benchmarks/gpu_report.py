"""Run the device tests and the speed benchmark on a GPU, and print a report to send us."""

import platform
import subprocess
import sys
from pathlib import Path

import torch

ROOT = Path(__file__).parent.parent
PARTS = {
    "Device tests": ["-m", "pytest", "-q", "--tb=line", "-k", "cuda"],
    "Speed": ["benchmarks/speed.py", "--device", "cuda", "--only", "training"],
}
LINES_KEPT = 40


def main() -> int:
    if not torch.cuda.is_available():
        print(f"torch {torch.__version__} sees no CUDA device, so there is nothing to report")
        return 1
    print(f"# hibsa-torch on {torch.cuda.get_device_name()}\n")
    print(
        f"torch {torch.__version__}, CUDA {torch.version.cuda}, Python {platform.python_version()}"
    )
    failed = False
    for title, arguments in PARTS.items():
        done = subprocess.run(
            [sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True
        )
        lines = (done.stdout + done.stderr * bool(done.returncode)).splitlines()[-LINES_KEPT:]
        print(
            f"\n## {title}: {'failed' if done.returncode else 'ok'}\n", *lines, sep="\n", flush=True
        )
        failed |= bool(done.returncode)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
