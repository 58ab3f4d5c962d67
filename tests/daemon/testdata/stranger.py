"""What another user can do to the control socket of a test's own network namespace."""
import socket
import sys
import time

NAME = "\0autoban/autoban"
END = time.time() + 120


def ready():
    print("ready", file=sys.stderr, flush=True)


def bound(name):
    s = socket.socket(socket.AF_UNIX)
    s.bind(name)
    return s


def connected(greeting):
    s = socket.socket(socket.AF_UNIX)
    s.connect(NAME)
    try:
        s.send(greeting)
    except OSError:
        pass
    return s


def lie():
    s = bound(NAME)
    s.listen()
    decoy = bound("\0autoban+autoban/DECOY")
    decoy.listen()
    ready()
    held = []
    while True:
        held.append(s.accept()[0])
        try:
            held[-1].send(b"ok\n")
        except OSError:
            pass


def deaf():
    s = bound(NAME)
    ready()
    time.sleep(120)


def full():
    s = bound(NAME)
    s.listen(0)
    held = connected(b"")
    ready()
    time.sleep(120)


def idle():
    held = [connected(greeting) for greeting in [b"", b"request\n", b"hea"] * 300]
    ready()
    time.sleep(120)


def flood():
    for i in range(2_000_000):
        connected([b"", b"request\n", b"health\n"][i % 3]).close()
        if i == 1000:
            ready()
        if time.time() > END:
            break


globals()[sys.argv[1]]()
