"""The route by which an agent's rows are replaced while the method runs."""

import logging
from hashlib import sha256

from fastapi import APIRouter, HTTPException, Request
from pydantic import BaseModel, Field

from agent_service.errors import InputError
from agent_service.host import Host
from agent_service.problems.custody import Custody
from agent_service.service.runners import Ready
from agent_service.service.serving import event, refusals
from agent_service.settings import Json

router = APIRouter()

_TABLE_BODY = {
    "required": True,
    "content": {
        "text/csv": {"schema": {"type": "string"}},
        "application/octet-stream": {"schema": {"type": "string", "format": "binary"}},
    },
}


class Receipt(BaseModel):
    report: Json = Field(description="As in the state: counts, such as rows used and left out.")


@router.post("/v1/rows", responses=refusals(409), openapi_extra={"requestBody": _TABLE_BODY})
async def replace_rows(runner: Ready, request: Request) -> Receipt:
    """Replace all of this agent's rows by the table in the body, in any format that its file could
    have. The method goes on. If the rows are refused, the old ones stay."""
    source = runner.config.source
    about: Json = {"agent": runner.at_work().id, "by": request.client and request.client.host}
    if isinstance(source, Custody) and not source.policy.accept_rows:
        reason = "this site takes no rows over HTTP: its policy sets accept_rows = false"
        event("rows refused", logging.WARNING, **about, error=reason)
        raise HTTPException(403, reason)
    if not (table := await request.body()).strip():
        raise InputError("the body is empty. Send a table, as with `curl --data-binary @rows.csv`.")
    about |= {"bytes": len(table), "sha256": sha256(table).hexdigest()}

    def take(host: Host, now: float) -> Receipt:
        try:
            host.replace_rows(table)
        except InputError as error:
            event("rows refused", logging.WARNING, **about, error=str(error))
            raise
        report = host.agent.work.site.report()
        event("rows replaced", logging.WARNING, **about, report=report)
        return Receipt(report=report)

    return await runner.use(take, slow=True)
