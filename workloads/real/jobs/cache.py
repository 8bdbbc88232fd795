"""Redis takes documents, then serves random reads and changes while a forked child saves them."""

import os
import random
import socket
import subprocess
import time
import zlib

SOCKET = "server.socket"
SNAPSHOT = "dump.rdb"
# The replies to this many requests fit a socket's buffer.
PIPELINE = 200
SET = b"*3\r\n$3\r\nSET\r\n$8\r\n%08d\r\n$%d\r\n%b\r\n"
DOCUMENT = b'{"author":"%b","product":%b,"stars":%b,"text":"%b"}'


class Client:
    def __init__(self, server: subprocess.Popen[bytes]) -> None:
        self.socket = socket.socket(socket.AF_UNIX)
        while self.socket.connect_ex(SOCKET) != 0:
            if server.poll() is not None:
                raise RuntimeError(f"Redis ended with status {server.returncode}")
            time.sleep(0.01)
        self.waiting: list[bytes] = []
        self.checksum = 0

    def ask(self, request: bytes) -> bytes:
        self.socket.sendall(request + b"PING\r\n")
        replies = b""
        while not replies.endswith(b"+PONG\r\n"):
            more = self.socket.recv(1 << 17)
            if not more:
                raise EOFError("Redis has gone")
            replies += more
        return replies

    def queue(self, request: bytes) -> None:
        self.waiting.append(request)
        if len(self.waiting) == PIPELINE:
            self.flush()

    def flush(self) -> None:
        self.checksum = zlib.crc32(self.ask(b"".join(self.waiting)), self.checksum)
        self.waiting.clear()


def use(client: Client) -> None:
    keys = 0
    with open("reviews.csv", "rb") as file:
        for line in file:
            value = DOCUMENT % tuple(line[:-1].split(b",", 3))
            client.queue(SET % (keys, len(value), value))
            keys += 1
    client.queue(b"BGSAVE\r\n")
    choice = random.Random(1)
    for request in range(keys):
        key = int(choice.random() * keys)
        if request % 10:
            client.queue(b"GET %08d\r\n" % key)
        else:
            client.queue(b"SETRANGE %08d 11 %d\r\n" % (key, request))
    client.flush()
    while b"rdb_bgsave_in_progress:1" in (state := client.ask(b"INFO persistence\r\n")):
        time.sleep(0.02)
    if b"rdb_last_bgsave_status:ok" not in state:
        raise RuntimeError("the background save failed")
    print(keys, client.checksum)
    os.remove(SNAPSHOT)


def main() -> None:
    options = ["--port", "0", "--unixsocket", SOCKET, "--save", "", "--rdbcompression", "no"]
    with subprocess.Popen(["redis-server", *options], stdout=subprocess.DEVNULL) as server:
        try:
            use(Client(server))
        finally:
            server.terminate()


if __name__ == "__main__":
    main()
