"""The direct reading and writing of WebSocket frames, against the websockets library."""

import asyncio
import random

import pytest
from fastapi import FastAPI, WebSocket
from websockets.frames import Frame, Opcode
from websockets.server import ServerProtocol

from agent_service.service.access import Access
from agent_service.service.frames import binary_frame, divert_binary_frames, draw_masks
from agent_service.service.serving import listen, serve

SIZES = (0, 1, 125, 126, 127, 65_535, 65_536, 70_000)  # Around each change of the header's form.
HANDSHAKE = (
    b"GET / HTTP/1.1\r\nHost: 127.0.0.1\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    b"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13\r\n\r\n"
)


def test_the_library_reads_the_frames_that_an_agent_writes():
    server, masks, draw = ServerProtocol(), draw_masks(), random.Random(0)
    server.receive_data(HANDSHAKE)
    server.send_response(server.accept(*server.events_received()))
    messages = [draw.randbytes(size) for size in SIZES * 5]
    server.receive_data(b"".join(binary_frame(data, next(masks)) for data in messages))
    assert server.events_received() == [Frame(Opcode.BINARY, data) for data in messages]
    assert len({next(masks) for _ in range(100)}) > 90


async def received(pieces):
    """What a route gets when these pieces of a stream arrive one by one, and if it is closed."""
    app, sock, found = FastAPI(), listen("127.0.0.1", 0, Access()), []
    ended = asyncio.Future()

    @app.websocket("/")
    async def stream(socket: WebSocket):
        divert_binary_frames(socket, found.append)
        await socket.accept()
        while (frame := await socket.receive())["type"] == "websocket.receive":
            found.append(frame.get("text") or frame["bytes"])
        ended.set_result(frame["code"])

    async def client():
        reader, writer = await asyncio.open_connection(*sock.getsockname())
        writer.write(HANDSHAKE)
        await reader.readuntil(b"\r\n\r\n")
        for piece in pieces:
            writer.write(piece)
            await asyncio.sleep(0.001)
        await asyncio.wait_for(ended, 30)
        writer.close()

    await serve(app, [sock], Access(), client())
    return found, ended.result()


@pytest.mark.parametrize("seed", range(4))
async def test_every_message_comes_once_however_the_stream_is_cut(seed):
    draw = random.Random(seed)
    messages = [draw.randbytes(size) for size in SIZES + (3, 200) * 10]
    groups = [[Frame(Opcode.BINARY, data)] for data in messages]
    groups += [[Frame(Opcode.TEXT, b"words")], [Frame(Opcode.PING, b"\x82\x81")]]
    groups += [[Frame(Opcode.BINARY, b"in ", fin=False), Frame(Opcode.CONT, b"parts")]]
    draw.shuffle(groups)
    stream, cuts = b"", {0}
    for frame in [one for group in groups for one in group] + [Frame(Opcode.CLOSE, b"\x03\xe8")]:
        cuts |= {len(stream) + draw.randrange(16) for _ in range(draw.randrange(3))}
        stream += frame.serialize(mask=True)
    cuts = sorted(cuts)
    found, code = await received(
        [stream[a:b] for a, b in zip(cuts, [*cuts[1:], None], strict=True)]
    )
    assert sorted(found, key=repr) == sorted([*messages, "words", b"in parts"], key=repr)
    assert code == 1000


@pytest.mark.parametrize(
    ("frame", "code"),
    [
        (Frame(Opcode.BINARY, b"unmasked").serialize(mask=False), 1002),
        (b"\x82\xff" + (2**40).to_bytes(8) + b"mask", 1009),
    ],
)
async def test_a_forbidden_frame_ends_the_connection(frame, code):
    assert await received([frame]) == ([], code)
