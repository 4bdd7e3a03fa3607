"""`agent` and `coordinator`: the services, as deployed."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from agent_service.errors import InputError, listing
from peeropt.cli.options import access_from, add_access, add_scenario, add_setting, scenario_from


def declare(name: str, parser: ArgumentParser) -> None:
    add_setting(parser, "--host", "the address to listen on", default="127.0.0.1")
    port = 8000 if name == "coordinator" else 0
    add_setting(parser, "--port", f"default: {port or 'a free one'}", type=int, default=port)
    levels = ("debug", "info", "warning", "error")
    add_setting(parser, "--log-level", "of JSON lines", choices=levels, default="info")
    if name == "coordinator":
        add_scenario(parser)
        add_setting(parser, "--exit-when-done", "once all agents are assigned", action="store_true")
        about = "all agents run on this machine, in N processes: lengthen timeouts if it is crowded"
        add_setting(parser, "--local-processes", about, type=int, metavar="N")
    else:
        _declare_agent(parser)
    add_access(parser, serves=True)


def _declare_agent(parser: ArgumentParser) -> None:
    add_setting(parser, "--id", "which of the scenario's agents this is")
    add_setting(parser, "--index", "the same, by its place from 0; or a group, such as 0-49,60")
    add_setting(parser, "--ids", 'a group by its ids, such as ["north", "south"]', metavar="JSON")
    add_setting(parser, "--coordinator", "the coordinator's address", metavar="URL")
    add_setting(parser, "--join", "enter a running network here", action="append", metavar="URL")
    add_setting(parser, "--url", "where neighbors reach this agent; default: where it listens")
    about = "nobody can call this agent, so its neighbors answer on the streams that it opens"
    add_setting(parser, "--outbound-only", about, action="store_true")
    add_setting(parser, "--data", "this agent's own file; {id} stands for its id", type=Path)
    add_setting(parser, "--pooled", "take only this agent's share of --data", action="store_true")
    add_setting(parser, "--policy", "this site's own rules, in TOML", type=Path, metavar="FILE")
    add_setting(parser, "--cost", "what makes this agent's own cost", metavar="MODULE:FACTORY")
    add_setting(parser, "--plugin", "a module that adds a method", action="append")
    add_setting(parser, "--state-dir", "where to keep what a restart needs", type=Path)
    add_setting(parser, "--replace", "take the id of an agent that is gone", action="store_true")
    add_setting(parser, "--allow-faults", "serve /v1/faults", action="store_true")
    transports = ("stream", "post")
    add_setting(parser, "--transport", "default: stream", choices=transports, default="stream")


def execute(args: Namespace) -> int:
    from agent_service.service.serving import log_to_stderr

    log_to_stderr(args.log_level)
    (_coordinate if args.command == "coordinator" else _serve_agent)(args)
    return 0


def _coordinate(args: Namespace) -> None:
    from agent_service.service.event_loop import run_until_signalled
    from agent_service.service.serving import event, listen, own_url
    from coordinator.service import GRACE_S, serve_coordinator
    from peeropt.running.local.crowding import allow_many_files, slowed
    from peeropt.running.setup import prepare_to_serve

    access = access_from(args)
    sock = listen(args.host, args.port, access)
    scenario = scenario_from(args)
    checksums = scenario.to_dict().get("network", {}).get("checksums", {})
    assignments = prepare_to_serve(scenario).assignments
    if strangers := checksums.keys() - assignments.keys():
        raise InputError(f"network.checksums: there is no agent {listing(sorted(strangers))}")
    if args.local_processes is not None:
        if args.local_processes < 1:
            raise InputError("--local-processes is at least 1")
        assignments = slowed(assignments, args.local_processes)
    allow_many_files()
    event("listening", url=own_url(sock, access), agents=len(assignments))
    leaves = args.exit_when_done
    run_until_signalled(serve_coordinator(assignments, sock, access, leaves, GRACE_S, checksums))


def _serve_agent(args: Namespace) -> None:
    from agent_service.plugins import load_module, load_object
    from agent_service.problems.custody import Custody
    from agent_service.problems.policy import read_policy
    from agent_service.service.access import base_url
    from agent_service.service.addresses import new_outbound_address
    from agent_service.service.event_loop import run_until_signalled
    from agent_service.service.lifecycle import serve_agents
    from agent_service.service.runner import AgentConfig
    from agent_service.service.serving import event, listen, own_url
    from peeropt.cli import groups

    access = access_from(args)
    sock = listen(args.host, args.port, access)
    group = groups.group_from(args)
    if args.data and group is None:
        args.data = groups.own_file(args.data, args.id)
    if args.coordinator and group is None and args.id is None and args.index is None:
        raise InputError("say which agent this is, with --id or --index")
    if args.outbound_only and args.transport == "post":
        raise InputError("--outbound-only needs a stream, which --transport post rules out")
    url = base_url(args.url) if args.url else own_url(sock, access)
    for plugin in args.plugin or ():
        load_module(plugin, Path.cwd())
    cost = args.cost and load_object(args.cost, Path.cwd())
    custody = groups.OneAtATime if group and cost else Custody
    config = AgentConfig(
        url=new_outbound_address() if args.outbound_only else url,
        id=args.id,
        index=None if group or args.index is None else int(args.index),
        coordinator=args.coordinator and base_url(args.coordinator),
        join=tuple(map(base_url, args.join or ())),
        source=custody(args.data, args.pooled, cost, policy=read_policy(args.policy), record=event),
        state_dir=args.state_dir,
        access=access,
        allow_faults=args.allow_faults,
        streams=args.transport == "stream",
        follows_coordinator=True,
        replaces=args.replace,
    )
    event("listening", url=own_url(sock, access) if args.outbound_only else url)
    run_until_signalled(
        groups.serve_group(group, config, sock) if group else serve_agents([(config, sock)])
    )
