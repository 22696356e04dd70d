"""The floor under a round: one CurveZMQ message to each of many processes, and one back from each."""

import os
import signal
import time
from statistics import median

import zmq

ROUNDS = 40
PATIENCE_MS = 60_000


def echo_round_ms(sizes):
    """The median round, given the bytes of each process's question and answer. Call in a fresh process."""
    server_public, server_secret = zmq.curve_keypair()
    readable, writable = os.pipe()
    children = []
    try:
        for number, (_, answer_bytes) in enumerate(sizes):
            if (pid := os.fork()) == 0:
                try:
                    _answer(number, int(os.read(readable, 5)), server_public, bytes(answer_bytes))
                finally:
                    os._exit(0)
            children.append(pid)
        router = zmq.Context().socket(zmq.ROUTER)
        router.curve_server, router.curve_secretkey = True, server_secret
        router.backlog, router.rcvtimeo, router.linger = 4096, PATIENCE_MS, 0
        os.write(writable, b"%05d" % router.bind_to_random_port("tcp://127.0.0.1") * len(sizes))
        greetings = [(router.recv(), int(router.recv())) for _ in sizes]
        questions = [(route, bytes(sizes[number][0])) for route, number in greetings]
        return 1000 * median(_round(router, questions) for _ in range(ROUNDS))
    finally:
        for pid in children:
            os.kill(pid, signal.SIGKILL)
        for pid in children:
            os.waitpid(pid, 0)


def _round(router, questions):
    started, more = time.perf_counter(), int(zmq.SNDMORE)
    for route, question in questions:
        router.send(route, more)
        router.send(question)
    for _ in range(2 * len(questions)):
        router.recv()
    return time.perf_counter() - started


def _answer(number, port, server_public, answer):
    dealer = zmq.Context().socket(zmq.DEALER)
    dealer.curve_publickey, dealer.curve_secretkey = zmq.curve_keypair()
    dealer.curve_serverkey, dealer.rcvtimeo = server_public, PATIENCE_MS
    dealer.connect(f"tcp://127.0.0.1:{port}")
    dealer.send(b"%d" % number)
    while True:
        dealer.recv()
        dealer.send(answer)
