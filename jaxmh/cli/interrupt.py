"""Ctrl-C ends the command at once, even in the middle of a long call into XLA."""

import os
import signal
import socket
import sys
import threading

STATUS = 130  # What a shell reports for a program that Ctrl-C ended.


def end_at_once() -> None:
    """Make Ctrl-C remove unfinished files and end the process at once.

    Python runs a signal handler only between calls, so a thread waits for the signal instead.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())
    signal.signal(signal.SIGINT, lambda *_: None)

    def wait() -> None:
        with reader, writer:
            while reader.recv(1) != bytes([signal.SIGINT]):
                pass
            try:
                if writing := sys.modules.get("jaxmh.io.writing"):  # Else nothing is being written.
                    writing.discard_unfinished()
            finally:
                os._exit(STATUS)

    threading.Thread(target=wait, daemon=True).start()
