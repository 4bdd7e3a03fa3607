"""Kubernetes manifests: the agents as a StatefulSet, and the coordinator and page as Deployments.

Ids appear only in ConfigMaps that are mounted as files, where nothing is expanded.
"""

import json
import re
from contextlib import suppress
from pathlib import Path

import yaml

from agent_service.data.tables import read_text
from agent_service.errors import InputError
from agent_service.settings import Json
from peeropt.deploy import sender
from peeropt.deploy.blueprint import (
    PAGE_PORT,
    PLUGINS,
    POLICY,
    PORT,
    SCENARIO_FILE,
    STATE,
    USER,
    Blueprint,
)
from peeropt.deploy.images import Image
from peeropt.deploy.own_code import Code, sources
from peeropt.deploy.text import comment, to_yaml

FILE = "kubernetes.yml"
SECRET, AGENT = "peeropt-token", "peeropt-agent"
_COORDINATOR, _PAGE = "peeropt-coordinator", "peeropt-page"
_PLUGINS, _POLICY, _PLACEMENT = "peeropt-plugins", "peeropt-policy", "peeropt-placement"
_MOST_CONFIG_BYTES = 10**6  # Kubernetes allows a ConfigMap 1 MiB.
_MIB = 2**20


def render(plan: Blueprint, out: Path | None, image: Image, allow_faults: bool) -> str:
    """Raises InputError."""
    claims = _claims(plan, out)
    _note_steps(plan, out, image)
    groups = {str(k): json.dumps(ids) for k, ids in plan.placement.containers.items()}
    maps = {
        _COORDINATOR: {SCENARIO_FILE: plan.scenario},
        _PLUGINS: {_key(name): read_text(file) for name, file in _files(plan.code).items()},
        _POLICY: {Path(POLICY).name: read_text(plan.policy)} if plan.policy else {},
        _PLACEMENT: groups if plan.grouped else {},
    }
    for name, data in maps.items():
        if sum(len(text.encode()) for text in data.values()) > _MOST_CONFIG_BYTES:
            remedy = (
                "put the code in the image" if name == _PLUGINS else "use fewer agents or links"
            )
            raise InputError(f"{name} is too large for a ConfigMap: {remedy}")
    documents = [
        *(_resource("ConfigMap", name, data=data) for name, data in maps.items() if data),
        # Neighbors must find an agent while it starts, and whatever its probes say.
        _service(AGENT, PORT, {}, clusterIP="None", publishNotReadyAddresses=True),
        _agents(plan, image.name, allow_faults, claims),
        # An agent of a new scenario must not meet the coordinator of the last.
        _service(_COORDINATOR, PORT, {"peeropt/scenario": plan.digest}),
        _coordinator(plan, image.name),
        _service(_PAGE, PAGE_PORT, {}),
        _page(plan, image.name),
    ]
    return comment(plan.notes) + to_yaml(documents)


def _note_steps(plan: Blueprint, out: Path | None, image: Image) -> None:
    if image.is_local:
        plan.notes.append(f"The nodes must have the image {image.name}; name another with --image.")
    plan.notes.append(
        f"First create the Secret: kubectl create secret generic {SECRET} "
        '--from-literal=token="$(openssl rand -hex 24)"'
    )
    if plan.data:
        how = f"Run `sh {sender.FILE}`" if out else f"--out DIR also writes {sender.FILE}"
        plan.notes.append(
            f"Pod {AGENT}-N waits until its volume data-{AGENT}-N holds its data, under the name "
            f"{Path(plan.data_pattern(plan.data)).name}. {how} to send the files."
        )
    if plan.changed:
        pods = " ".join(f"{AGENT}-{number}" for number in plan.changed)
        plan.notes.append(
            f"Some pods have other agents now. After applying: kubectl delete pod {pods}"
        )


def _files(code: Code) -> dict[str, Path]:
    """By their paths under PLUGINS."""
    return {
        (name / file.relative_to(path)).as_posix(): file
        for name, path in code.files.items()
        for file in sources(path)
    }


def _key(path: str) -> str:
    """A ConfigMap's key has only letters, digits, `-`, `_` and `.`."""
    return re.sub(r"[^\w.]", lambda found: f"-{ord(found[0]):x}-", path, flags=re.ASCII)


def _code_volume(code: Code) -> dict[str, Json | None]:
    items = [{"key": _key(path), "path": path} for path in _files(code)]
    return {Path(PLUGINS).name: {"configMap": {"name": _PLUGINS, "items": items}}} if items else {}


def _largest_mib(plan: Blueprint) -> int:
    """Of the data of any one pod."""
    return max(map(plan.data_bytes, plan.placement.containers.values())) // _MIB


def _claims(plan: Blueprint, out: Path | None) -> dict[str, int]:
    """Their sizes in GiB. No `apply` can change these, so the last ones stay if they will do."""
    # Replacing a file takes room for two.
    needed = {"state": 1} | ({"data": 1 + 2 * _largest_mib(plan) // 1024} if plan.data else {})
    before = _claims_in(out / FILE) if out else {}
    if all(before.get(name, 0) >= size for name, size in needed.items()):
        return before
    remedy = f"`kubectl delete statefulset {AGENT}`, which keeps the volumes"
    if "data" in before:
        remedy += f", and delete the claims data-{AGENT}-N, which are too small now"
    if before:
        plan.notes.append(f"The claims have changed, which `apply` refuses. First run {remedy}.")
    elif out is None:
        plan.notes.append(
            f"If `apply` refuses to change an earlier deployment, first run {remedy}."
        )
    return needed


def _claims_in(manifest: Path) -> dict[str, int]:
    with suppress(FileNotFoundError, yaml.YAMLError, LookupError, TypeError, ValueError):
        documents = yaml.safe_load_all(manifest.read_bytes())
        (agents,) = (one for one in documents if one["kind"] == "StatefulSet")
        return {
            one["metadata"]["name"]: int(one["spec"]["resources"]["requests"]["storage"][:-2])
            for one in agents["spec"]["volumeClaimTemplates"]
        }
    return {}


def _labels(name: str) -> dict[str, str]:
    return {"app.kubernetes.io/name": name, "app.kubernetes.io/part-of": "peeropt"}


def _resource(kind: str, name: str, **body: object) -> Json:
    version = "apps/v1" if kind in ("StatefulSet", "Deployment") else "v1"
    metadata = {"name": name, "labels": _labels(name)}
    return {"apiVersion": version, "kind": kind, "metadata": metadata, **body}


def _service(name: str, port: int, labels: dict[str, str], **more: object) -> Json:
    ports = [{"name": "http", "port": port, "targetPort": "http"}]
    spec = {**more, "selector": _labels(name) | labels, "ports": ports}
    return _resource("Service", name, spec=spec)


def _variables(settings: dict[str, str]) -> list[Json]:
    """Kubernetes expands `$(NAME)` in a value, and reads `$$` as a dollar."""
    return [{"name": name, "value": text.replace("$", "$$")} for name, text in settings.items()]


def _probe(path: str, period: int, failures: int) -> Json:
    request = {"path": path, "port": "http"}
    times = {"periodSeconds": period, "timeoutSeconds": 5, "failureThreshold": failures}
    return {"httpGet": request, **times}


def _container(name: str, image: str, words: tuple[str, ...], memory_mib: int) -> Json:
    return {
        "name": name,
        "image": image,
        "args": words,
        "resources": {"requests": {"cpu": "100m", "memory": f"{memory_mib}Mi"}},
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ("ALL",)},
        },
    }


def _workload(name: str, container: Json, port: int, volumes: dict[str, Json | None]) -> Json:
    """`volumes` are mounted at `/NAME`. None stands for a claim of the StatefulSet."""
    volumes = {"token": {"secret": {"secretName": SECRET}}, "tmp": {"emptyDir": {}}, **volumes}
    container = container | {
        "ports": [{"name": "http", "containerPort": port}],
        "startupProbe": _probe("/healthz", 2, 150),
        "livenessProbe": _probe("/healthz", 10, 6),
        "readinessProbe": _probe("/readyz", 5, 3),
        "volumeMounts": [{"name": volume, "mountPath": f"/{volume}"} for volume in volumes],
    }
    pod = {
        "automountServiceAccountToken": False,
        # Otherwise a Service named peeropt would set PEEROPT_PORT to a URL.
        "enableServiceLinks": False,
        "securityContext": {
            "runAsNonRoot": True,
            **dict.fromkeys(("runAsUser", "runAsGroup", "fsGroup"), USER),
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "containers": [container],
        "volumes": [{"name": volume, **source} for volume, source in volumes.items() if source],
    }
    return {
        "selector": {"matchLabels": _labels(name)},
        "template": {"metadata": {"labels": _labels(name)}, "spec": pod},
    }


def _agents(plan: Blueprint, image: str, allow_faults: bool, claims: dict[str, int]) -> Json:
    largest_mib, count = _largest_mib(plan), plan.placement.per_container
    container = _container("agent", image, ("agent",), 256 + 2 * (count - 1) + 8 * largest_mib)
    settings = plan.agent_environment(_COORDINATOR, allow_faults) | {"PEEROPT_STATE_DIR": STATE}
    settings |= {"PEEROPT_DATA": plan.data_pattern(plan.data)} if plan.data else {}
    number = "PEEROPT_POD" if plan.grouped else "PEEROPT_INDEX"
    index = {"fieldPath": "metadata.labels['apps.kubernetes.io/pod-index']"}
    identity: list[Json] = [{"name": number, "valueFrom": {"fieldRef": index}}]
    volumes: dict[str, Json | None] = dict.fromkeys(claims) | _code_volume(plan.code)
    if plan.grouped:
        identity.append({"name": "PEEROPT_IDS_FILE", "value": f"/placement/$({number})"})
        volumes["placement"] = {"configMap": {"name": _PLACEMENT}}
    if plan.policy:
        volumes[Path(POLICY).parent.name] = {"configMap": {"name": _POLICY}}
    url = {"name": "PEEROPT_URL", "value": f"http://{AGENT}-$({number}).{AGENT}:{PORT}"}
    container["env"] = [*_variables(settings), *identity, url]
    spec = {
        "serviceName": AGENT,
        "replicas": len(plan.placement.containers),
        # Agents that come one at a time would each wait for the rest, and old and new releases
        # cannot work together. So they start, and are replaced, all at once.
        "podManagementPolicy": "Parallel",
        "updateStrategy": {"type": "OnDelete"},
        **_workload(AGENT, container, PORT, volumes),
        "volumeClaimTemplates": [_claim(name, size) for name, size in claims.items()],
    }
    if plan.data:
        waiter = _container("data", image, ("await", settings["PEEROPT_DATA"]), 32 + largest_mib)
        mounted = (name for name in ("data", "placement") if name in volumes)
        waiter["volumeMounts"] = [{"name": name, "mountPath": f"/{name}"} for name in mounted]
        spec["template"]["spec"]["initContainers"] = [waiter | {"env": identity}]
    return _resource("StatefulSet", AGENT, spec=spec)


def _claim(name: str, size_gib: int) -> Json:
    request = {"requests": {"storage": f"{size_gib}Gi"}}
    spec = {"accessModes": ("ReadWriteOnce",), "resources": request}
    return {"metadata": {"name": name}, "spec": spec}


def _coordinator(plan: Blueprint, image: str) -> Json:
    container = _container("coordinator", image, ("coordinator", f"/scenario/{SCENARIO_FILE}"), 256)
    container["env"] = _variables(plan.environment(PORT, plan.coordinator_code))
    volumes = _code_volume(plan.coordinator_code) | {
        "scenario": {"configMap": {"name": _COORDINATOR}}
    }
    spec = _workload(_COORDINATOR, container, PORT, volumes)
    spec["template"]["metadata"]["labels"]["peeropt/scenario"] = plan.digest
    # Two at once would each hear from only some of the agents.
    once = {"replicas": 1, "strategy": {"type": "Recreate"}}
    return _resource("Deployment", _COORDINATOR, spec=once | spec)


def _page(plan: Blueprint, image: str) -> Json:
    container = _container("page", image, ("watch",), 256)
    container["env"] = _variables(plan.page_environment(_COORDINATOR, f"{AGENT}-{{}}.{AGENT}"))
    spec = _workload(_PAGE, container, PAGE_PORT, {"state": {"emptyDir": {}}})
    return _resource("Deployment", _PAGE, spec={"replicas": 1} | spec)
