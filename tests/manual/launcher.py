"""Starts `plaza2` for the manual's shell without paying for its imports each time.

`serve` imports everything once and forks for each request. `ask` stands in for the command: it hands over
its arguments, folder, variables and standard streams, passes signals on, and exits with the fork's code.
"""

import marshal
import os
import signal
import socket
import sys


def ask(address, *arguments):
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(address)
        socket.send_fds(server, [b"."], [0, 1, 2])
        server.sendall(marshal.dumps((arguments, os.getcwd(), dict(os.environ))))
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda number, _: server.send(bytes([number])))
        code = server.recv(1)
    sys.exit(code[0] if code else 70)


def serve(address):
    import contextlib
    import gc
    import importlib
    import pkgutil
    import select

    import plaza2

    for module in pkgutil.walk_packages(plaza2.__path__, "plaza2."):
        if not any(word in module.name for word in ("__main__", "native.", "export", "feeds.", "fixtures")):
            importlib.import_module(module.name)
    gc.freeze()
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address)
        listener.listen()
        print("ready", flush=True)
        while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
            client, _ = listener.accept()
            if os.fork() == 0:
                listener.close()
                _run(client)
            client.close()
            # Only a fork that has been waited for counts in the test run's processor time.
            with contextlib.suppress(ChildProcessError):
                while os.waitpid(-1, os.WNOHANG)[0]:
                    pass


def _run(client):
    import atexit
    import threading
    import traceback

    from plaza2.cli.main import main

    for number, stream in enumerate(socket.recv_fds(client, 1, 3)[1]):
        os.dup2(stream, number)
        os.close(stream)
    for number, (name, mode) in enumerate([("stdin", "r"), ("stdout", "w"), ("stderr", "w")]):
        setattr(sys, name, os.fdopen(number, mode, buffering=1, encoding="utf-8", closefd=False))
    requests = client.makefile("rb")
    arguments, folder, variables = marshal.load(requests)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables)

    def pass_signals():
        while number := requests.read(1):
            signal.pthread_kill(threading.main_thread().ident, number[0])
        os._exit(1)

    threading.Thread(target=pass_signals, daemon=True).start()
    code = 0
    try:
        if arguments[:1] == ("--blocks",):
            _run_blocks()
        else:
            port = ["--port", variables["MANUAL_PORT"]] if arguments[:1] == ("sim",) else []
            main([*arguments[:1], *port, *arguments[1:]], prog_name="plaza2")
    except SystemExit as stop:
        code = stop.code or 0
    except BaseException:
        traceback.print_exc()
        code = 70
    atexit._run_exitfuncs()
    sys.stdout.flush()
    client.send(bytes([code]))
    os._exit(0)


def _run_blocks():
    """One interpreter for a page's Python. A request is a line, and a NUL line ends each answer."""
    import json

    names = {"__name__": "__main__"}
    for request in sys.stdin:
        code, folder, variables = json.loads(request)
        os.chdir(folder)
        os.environ.update(variables)
        exec(compile(code, "<the page>", "exec", dont_inherit=True), names)
        print("\n\0")


if __name__ == "__main__":
    {"ask": ask, "serve": serve}[sys.argv[1]](*sys.argv[2:])
