"""The mistakes that `drill.py` draws. Each finds all agents well, and leaves them all running."""

import shutil
import signal
import time

from deployment import COORDINATOR, Deployment, is_near
from networks import eventually

_SKEWS_S = (0, -120, 120, -86_400)


def restart_some(drill):
    drill.have_coordinator(drill.draw.random() < 0.5)
    names = drill.draw.sample(drill.agents, drill.draw.randint(1, len(drill.agents)))
    drill.stop(*names)
    drill.start_in_any_order(names)


def change_port(drill):
    drill.have_coordinator(drill.draw.random() < 0.3)
    drill.net.has_saved(*drill.agents)
    drill.stop(agent := drill.pick())
    drill.net.move(agent)
    drill.net.write_data(agent)
    drill.dwell()
    drill.net.start(agent)


def lose_state(drill):
    net = drill.net
    drill.have_coordinator(drill.draw.random() < 0.6)
    drill.stop(agent := drill.pick())
    net.lose_state(agent)
    net.write_data(agent)
    if drill.draw.random() < 0.5:
        net.move(agent)
    net.start(agent)
    if agent in net.founders and not net.is_running(COORDINATOR):
        drill.unwell.add(agent)
        drill.settle()
        drill.have_coordinator(True)


def start_a_twin(drill):
    agent, net = drill.pick(), drill.net
    net.write_data("twin")
    net.lose_state("twin")
    if drill.draw.random() < 0.3:
        drill.story.append("copied")
        net.has_saved(agent)
        drill.have_coordinator(drill.draw.random() < 0.5)
        shutil.copytree(net.folder / f"{agent}-state", net.folder / "twin-state")
        net.start("twin", agent=agent)
    else:
        drill.have_coordinator(True)
        net.send(agent, signal.SIGSTOP)
        net.start("twin", agent=agent)
        drill.dwell()
        drill.look(drill.draw.choice([one for one in drill.agents if one != agent]))
        net.send(agent, signal.SIGCONT)
    assert net.ends("twin") == 2
    assert f"agent {agent} is already running" in net.log("twin").splitlines()[-1]


def _spoil(drill, **env):
    """Start some agent again, with these variables."""
    drill.stop(agent := drill.pick())
    drill.unwell.add(agent)
    drill.net.start(agent, **env)
    return agent


def mistype_token(drill):
    agent = _spoil(drill, token="mistyped")
    drill.settle()
    drill.stop(agent)
    drill.net.start(agent)


def _write_another_scenario(drill):
    drill.have_coordinator(False)
    drill.net.write_scenario(drill.draw.choice([l2 for l2 in (0, 30, 500) if l2 != drill.net.l2]))


def change_scenario(drill):
    _write_another_scenario(drill)
    names = drill.draw.sample(drill.agents, drill.draw.randint(0, len(drill.agents)))
    drill.stop(*names)
    drill.start_in_any_order([COORDINATOR, *names])


def fetch_the_next_model(drill):
    """At once, and from a coordinator whose clock is wrong."""
    net = drill.net
    _write_another_scenario(drill)
    net.start(COORDINATOR, test_skew_s=drill.draw.choice(_SKEWS_S))
    result = net.result(drill.entry(), "--scenario", "study.toml", "--wait", 120)
    assert is_near(result["solution"], net.optimum(drill.agents))


def correct_a_file_for_the_next_scenario(drill):
    net, old = drill.net, drill.net.state(drill.entry())["run"]
    drill.stop(agent := drill.pick())
    drill.unwell.add(agent)
    net.target = "z" if net.target == "y" else "y"
    for one in drill.agents:
        net.write_header(one)
    _write_another_scenario(drill)
    drill.have_coordinator(True)
    founders = [one for one in net.founders if one != agent]
    eventually(lambda: all(net.state(one)["run"] not in ("", old) for one in founders))
    drill.have_coordinator(drill.draw.random() < 0.5)
    net.start(agent)


def change_data(drill):
    drill.net.write_data(agent := drill.pick())
    drill.command(*drill.draw.choice([("reload", agent), ("reload",), ("restart",)]))
    result = drill.net.result(drill.entry(), "--wait", 120)
    assert is_near(result["solution"], drill.net.optimum(drill.agents))


def stall(drill):
    drill.net.send(agent := drill.pick(), signal.SIGSTOP)
    drill.unwell.add(agent)
    if drill.draw.random() < 0.4:
        drill.settle()
    drill.dwell()
    drill.net.send(agent, signal.SIGCONT)


def hang(drill):
    net, flag = drill.net, drill.net.folder / "hang"
    agent = _spoil(drill, test_hang=flag)
    eventually(lambda: net.state(agent)["status"] == "converged")
    flag.write_text(drill.draw.choice(["slow", "at once"]))
    drill.settle()
    net.stop(agent, by=signal.SIGTERM)
    assert net.ends(agent) == 0
    flag.unlink()
    net.start(agent)


def join(drill, sponsors=None):
    agent = f"j{len(drill.agents)}"
    sponsors = sponsors or drill.draw.sample(drill.agents, drill.draw.randint(1, 2))
    drill.story.append(f"{agent} at {' '.join(sponsors)}")
    drill.net.join(agent, *sponsors)
    drill.agents.append(agent)


def fail_to_join(drill):
    net, name = drill.net, f"unfit{len(drill.story)}"
    net.write_data(name, target="outcome")
    net.sponsors[name] = drill.draw.sample(drill.agents, drill.draw.randint(1, 2))
    net.start(name)
    assert net.ends(name) == 2
    if drill.draw.random() < 0.5:
        drill.stop(*net.sponsors[name])
        drill.start_in_any_order(net.sponsors[name])


def start_over(drill):
    drill.stop(agent := drill.pick())
    method = drill.draw.choice(["nrc", "next"])
    drill.command("restart", "--set", f"method.name={method}")
    drill.net.start(agent)
    drill.recover()
    assert {drill.net.state(one)["method"] for one in drill.agents} == {method}


def withdraw(drill):
    """A site is removed, by an operator whose clock is wrong, and stays out of the next model."""
    drill.command("remove", drill.pick(), test_skew_s=drill.draw.choice(_SKEWS_S))
    if drill.draw.random() < 0.6:
        drill.settle()
        change_scenario(drill)


def remove_everyone(drill):
    drill.command("remove", *drill.agents)


def command_one_that_was_down(drill):
    """The last command reaches only an agent that has missed the two before it, and wins."""
    net, kind = drill.net, drill.draw.choice(["members", "restarts"])
    sleeper = drill.pick(net.founders)
    site = drill.pick([one for one in drill.agents if one != sleeper])
    first, second = ("remove", site), ("readmit", site)
    if kind == "restarts":
        first, second = (("restart", "--set", f"method.name={name}") for name in ("nrc", "next"))
    net.has_saved(*drill.agents)
    drill.stop(sleeper)
    at = drill.pick([one for one in net.founders if one not in (sleeper, site)])
    for words in (first, second):
        drill.command(*words, at=at, kills=False)
    drill.stop(*(others := drill.well()))
    net.start(sleeper)
    drill.command(*first, at=sleeper)
    drill.start_in_any_order(others)
    drill.settle()
    assert kind == "members" or {net.state(one)["method"] for one in drill.well()} == {"nrc"}


def drop_a_link(drill):
    """Perhaps while one end is down. If that splits the network, `status` has the cure."""
    net, agent = drill.net, drill.pick()
    other = str(drill.draw.choice(net.state(agent)["neighbors"])["id"])
    drill.have_coordinator(True)
    down = [other] * (drill.draw.random() < 0.5)
    drill.stop(*down)
    drill.command("link", agent, other, "--drop", at=agent)
    for name in down:
        net.start(name)
    for here, there in ((agent, other), (other, agent)):
        eventually(lambda h=here, t=there: net.state(h)["run"] and t not in _neighbors(net, h))


def _neighbors(net, agent):
    return [link["id"] for link in net.state(agent)["neighbors"]]


def lend_a_port_to_another_network(drill):
    """It has the same scenario and token, and must neither mix with this one nor obey it."""
    net, agent = drill.net, drill.pick(drill.net.founders)
    drill.stop(agent)
    drill.unwell.add(agent)
    (folder := net.folder / f"other{len(drill.story)}").mkdir()
    with Deployment(net.forker, folder, net.founders, net.topology, seed=999) as other:
        other.token, other.env, other.target = net.token, net.env, net.target
        other.http.headers, other.ports[agent] = net.http.headers, net.ports[agent]
        other.write_scenario(net.l2)
        for name in other.founders:
            other.write_header(name)
        for name in (COORDINATOR, agent):
            other.start(name)
        eventually(lambda: other.state(agent)["run"])
        drill.settle()
        for name in set(other.founders) - {agent}:
            other.start(name)
        other.converges()
    net.start(agent)


def fill_a_disk(drill):
    net, agent = drill.net, drill.pick()
    net.fill_disk(agent)
    drill.unwell.add(agent)
    site = drill.pick([one for one in drill.agents if one != agent])
    assert f"Not done at agent {agent}: it cannot save" in drill.command("remove", site)
    net.says(agent, f"The state of agent {agent} cannot be saved")
    drill.stop(agent)
    net.fill_disk(agent, False)
    net.start(agent)


def swell_the_smaller_side_of_a_split(drill):
    """Newcomers make it the larger one, and yet it must remove nobody."""
    net, lone = drill.net, drill.pick(drill.net.founders)
    rest = [one for one in drill.agents if one != lone]
    drill.command("fault", "partition", "--groups", ",".join(rest), kills=False)
    drill.command("restart", "--set", "stop.remove_after_s=3", kills=False)
    for _ in rest:
        join(drill, [lone])
    eventually(lambda: len(net.state(lone)["members"]) > len(rest))
    time.sleep(5)
    assert not net.state(lone)["removed"]
    drill.command("restart", "--set", "stop.remove_after_s=", kills=False)
    drill.out |= {str(one) for agent in rest for one in net.state(agent)["removed"]}
    assert drill.out <= {lone}


MISTAKES = (
    restart_some, change_port, lose_state, start_a_twin, mistype_token, change_scenario,
    fetch_the_next_model, correct_a_file_for_the_next_scenario, change_data, stall, hang, join,
    fail_to_join, start_over, withdraw, remove_everyone, command_one_that_was_down, drop_a_link,
    lend_a_port_to_another_network, fill_a_disk, swell_the_smaller_side_of_a_split,
)  # fmt: skip
