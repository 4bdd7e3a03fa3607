"""The script that sends each Kubernetes pod its data."""

import shlex
from pathlib import Path

from agent_service.service.checksums import checksum_of
from peeropt.deploy.blueprint import Blueprint
from peeropt.deploy.text import comment

FILE = "send-data.sh"
# `kubectl wait` cannot serve here: it fails on a pod that does not exist yet, and it cannot wait
# for whichever of two containers runs. A container may also end just as it is being sent to.
_SENDER = r"""set -eu
cd "$(dirname "$0")"

running() {
  started=$(kubectl get pod "$1" --ignore-not-found \
    -o "jsonpath={.status.$2[0].state.running.startedAt}") || exit
  [ -n "$started" ]
}

send() {
  waits=0 failures=0
  while [ "$waits" -lt 300 ] && [ "$failures" -lt 3 ]; do
    container=
    if running "$1" initContainerStatuses; then container=data
    elif running "$1" containerStatuses; then container=agent
    fi
    if [ -z "$container" ]; then
      [ "$waits" -gt 0 ] || echo "Waiting for pod $1 to start." >&2
      waits=$((waits + 1))
    elif kubectl exec -i "$1" -c "$container" -- \
      python -m peeropt.cli.container receive "${4:-DATA_FILE}" "$2" <"$3"; then
      echo "Sent pod $1 its data."
      return
    else
      failures=$((failures + 1))
    fi
    sleep 2
  done
  echo "Could not send pod $1 its data. See: kubectl describe pod $1" >&2
  exit 1
}
"""


def render(plan: Blueprint, out: Path, pod: str) -> str:
    """It sends each file to the pod of its agent, and to no other. `pod` lacks only the number."""
    about = (
        "Sends each pod its data, and waits for pods that have yet to start. It can be run again."
    )
    pattern, out = plan.data_pattern(plan.data), out.resolve()
    lines = [_SENDER.replace("DATA_FILE", pattern if "{" not in pattern else "")]
    for number, ids in plan.placement.containers.items():
        for inside, path in plan.files(ids, pattern).items():
            path = path.resolve()
            shown = path.relative_to(out) if path.is_relative_to(out) else path
            words = [f"{pod}-{number}", checksum_of(path), shown.as_posix()]
            lines.append(f"send {shlex.join(words if inside == pattern else [*words, inside])}")
    return comment([about]) + "\n".join([*lines, ""])
