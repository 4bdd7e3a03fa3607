"""`deploy`: the files that run a scenario under Compose or Kubernetes."""

import re
import sys
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from hashlib import blake2b
from pathlib import Path

from agent_service.errors import InputError
from peeropt.cli.options import add_scenario, scenario_from

_MOST_PER_CONTAINER = 1_000  # Their ids must fit in one variable.


def declare(name: str, parser: ArgumentParser) -> None:
    parser.add_argument("system", choices=("compose", "kubernetes"))
    add_scenario(parser)
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="write files here, cut a pooled table by agent, and keep agents in their containers",
    )
    parser.add_argument(
        "--per-container",
        type=int,
        metavar="K",
        help="agents in each container; default: 1, or as at the last deploy to --out",
    )
    parser.add_argument("--name", help="the Compose project's; default: one for this scenario file")
    parser.add_argument(
        "--ports", help="those that Compose publishes: off, or such as page=9000,agents=off"
    )
    parser.add_argument(
        "--policy", type=Path, metavar="FILE", help="rules for every agent, in TOML"
    )
    parser.add_argument("--image", help="an image to pull; default: one built from the clone")
    parser.add_argument(
        "--allow-faults",
        action=BooleanOptionalAction,
        help="serve /v1/faults; default: under Compose, or if the scenario has faults",
    )


def execute(args: Namespace) -> int:
    try:
        _deploy(args)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot use {error.filename or args.out}: {error.strerror}") from None
    return 0


def _deploy(args: Namespace) -> None:
    from agent_service.problems.policy import read_policy
    from peeropt.deploy import compose, footprint, images, kubernetes, sender
    from peeropt.deploy.blueprint import SCENARIO_FILE, draw_up
    from peeropt.deploy.placement import Placement
    from peeropt.deploy.ports import parse_ports
    from peeropt.deploy.text import write_stamped

    out, pods = args.out, args.system == "kubernetes"
    _check_flags(args)
    read_policy(args.policy)
    ports, placement = parse_ports(args.ports or ""), Placement.load(out)
    placement.name = args.name or placement.name
    is_repacked = args.per_container not in (None, placement.per_container)
    had_containers = bool(placement.containers)
    if is_repacked:
        placement.per_container, placement.containers = args.per_container, {}
    plan = draw_up(scenario_from(args), out, placement, pods)
    plan.policy, groups = args.policy, placement.containers.values()
    if is_repacked and had_containers:
        how = f"kubectl delete pod -l app.kubernetes.io/name={kubernetes.AGENT}"
        how = how if pods else "docker compose up --remove-orphans"
        plan.notes.append(f"With another --per-container all agents move, and begin afresh: {how}")
    data_bytes = sum(map(plan.data_bytes, groups))
    plan.notes.append(footprint.describe(groups, plan.network, data_bytes, one=not pods))
    image, faults = images.choose(plan, args.image, out), args.allow_faults
    if faults is None:
        faults = not pods or plan.has_faults
    elif plan.has_faults and not faults:
        plan.notes.append("With --no-allow-faults, the scenario's faults do not act.")
    if pods:
        name, text = kubernetes.FILE, kubernetes.render(plan, out, image, faults)
    else:
        project = placement.name or _usual_name(args)
        name, text = compose.FILE, compose.render(plan, out, project, image, faults, ports)
    if out is None:
        sys.stdout.write(text)
    else:
        write_stamped(out / name, text)
        write_stamped(out / SCENARIO_FILE, plan.scenario)
        if pods and plan.data:
            write_stamped(out / sender.FILE, sender.render(plan, out, kubernetes.AGENT))
        if image.dockerfile:
            write_stamped(image.dockerfile, image.text())
        placement.save(out)
        print(f"Wrote {out / name} for {len(plan.network.ids)} agents.")
    for note in plan.notes:
        print(f"peeropt: {note}", file=sys.stderr)


def _check_flags(args: Namespace) -> None:
    if args.image is not None and not re.fullmatch(r"[^\W_][\w.:/@-]*", args.image, re.ASCII):
        raise InputError(f"--image takes a name such as team/peeropt:1, not {args.image!r}")
    if args.name is not None and not re.fullmatch(r"[a-z0-9][a-z0-9_-]*", args.name):
        raise InputError(f"--name takes small letters, digits, - and _, not {args.name!r}")
    if args.per_container is not None and not 1 <= args.per_container <= _MOST_PER_CONTAINER:
        raise InputError(f"--per-container is from 1 to {_MOST_PER_CONTAINER:,}")
    if args.system == "kubernetes" and (args.name or args.ports):
        raise InputError("--name and --ports are for Compose. In a cluster, use a namespace.")


def _usual_name(args: Namespace) -> str:
    """The same for the same scenario file and folder, whatever they hold by now."""
    from peeropt.running.scenario import DEFAULT

    file = Path(args.scenario or DEFAULT)
    places = [str(path.resolve()) for path in (file if file.is_file() else None, args.out) if path]
    digest = blake2b(repr(places).encode(), digest_size=3).hexdigest() if places else ""
    words = ["peeropt", *re.findall("[a-z0-9]+", file.stem.lower()[:30]), digest]
    return "-".join(filter(None, words))
