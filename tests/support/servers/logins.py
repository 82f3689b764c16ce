"""An FTP server (pyftpdlib) and an SFTP server (paramiko) for a local folder."""

import logging
import os
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress
from functools import wraps

USER = "ann"
PASSWORD = "PASSWORDSECRET"


class Server:
    """What a test can see of a server, and change."""

    def __init__(self):
        self.port = 0
        self.logins = 0  # the attempts, good or bad
        self.reads = 0  # files that were opened to be read
        self.most_connections = None  # more at once are turned away
        self.refused = ()  # endings of paths that may not be read
        self.sockets = set()

    def admits(self, connection):
        if self.most_connections is not None and len(self.sockets) >= self.most_connections:
            return False
        self.sockets.add(connection)
        return True

    def check_access(self, path):
        if path.endswith(self.refused):
            raise PermissionError(13, "Permission denied")

    def hang_up(self):
        for connection in list(self.sockets):
            self.sockets.discard(connection)
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)


@contextmanager
def ftp_server(root, *, without=()):
    """`without` names commands that the server does not know, as vsftpd does not know MLSD and MLST."""
    from pyftpdlib.authorizers import DummyAuthorizer
    from pyftpdlib.filesystems import AbstractedFS
    from pyftpdlib.handlers import FTPHandler
    from pyftpdlib.ioloop import IOLoop
    from pyftpdlib.servers import FTPServer

    logging.getLogger("pyftpdlib").addHandler(logging.NullHandler())  # or it sets up a log of its own
    server = Server()

    class Files(AbstractedFS):
        def chdir(self, path):  # pyftpdlib's own changes the folder of the whole process
            server.check_access(path)
            os.stat(f"{path}/")
            self.cwd = self.fs2ftp(path)

        def open(self, path, mode):
            server.check_access(path)
            server.reads += "r" in mode
            return super().open(path, mode)

    class Handler(FTPHandler):
        authorizer = DummyAuthorizer()
        abstracted_fs = Files
        auth_failed_timeout = 0.001
        proto_cmds = {name: command for name, command in FTPHandler.proto_cmds.items() if name not in without}  # noqa: RUF012

        def handle(self):
            if server.admits(self.socket):
                super().handle()
            else:
                self.handle_max_cons()

        def close(self):
            server.sockets.discard(self.socket)
            super().close()

        def ftp_PASS(self, line):
            server.logins += 1
            super().ftp_PASS(line)

    Handler.authorizer.add_user(USER, PASSWORD, str(root), perm="elradfmw")
    listener = FTPServer(("127.0.0.1", 0), Handler, ioloop=IOLoop())
    server.port = listener.address[1]
    done = threading.Event()

    def serve():
        while not done.is_set():
            listener.ioloop.loop(timeout=0.05, blocking=False)
        listener.close_all()

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    try:
        yield server
    finally:
        done.set()
        thread.join()


@contextmanager
def sftp_server(root):
    import paramiko

    server = Server()
    server.key = paramiko.ECDSAKey.generate()

    class Login(paramiko.ServerInterface):
        def check_auth_password(self, username, password):
            server.logins += 1
            return paramiko.AUTH_SUCCESSFUL if (username, password) == (USER, PASSWORD) else paramiko.AUTH_FAILED

        def check_channel_request(self, kind, channel_id):
            return paramiko.OPEN_SUCCEEDED

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            if not server.admits(self.request):
                return
            self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with paramiko.Transport(self.request) as transport, suppress(paramiko.SSHException, EOFError, OSError):
                transport.set_log_channel("tests.sftp")
                transport.add_server_key(server.key)
                transport.set_subsystem_handler("sftp", paramiko.SFTPServer, files)
                transport.start_server(server=Login())
                transport.join()
            server.sockets.discard(self.request)

    class Listener(socketserver.ThreadingTCPServer):
        daemon_threads = True
        request_queue_size = socket.SOMAXCONN

    logging.getLogger("tests.sftp").disabled = True
    files = _sftp_files(os.path.realpath(root), server)
    with Listener(("127.0.0.1", 0), Handler) as listener:
        server.port = listener.server_address[1]
        threading.Thread(target=listener.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield server
        finally:
            listener.shutdown()
            server.hang_up()


def _sftp_files(root, server):
    """The class that answers SFTP's requests from a folder."""
    import paramiko

    describe = paramiko.SFTPAttributes.from_stat

    def answering(method):
        @wraps(method)
        def answer(self, path, *arguments):
            try:
                result = method(self, root + path, *arguments)
            except OSError as error:
                return paramiko.SFTPServer.convert_errno(error.errno)
            return paramiko.SFTP_OK if result is None else result

        return answer

    class Handle(paramiko.SFTPHandle):
        def stat(self):
            return describe(os.fstat(self.readfile.fileno()))

    class Files(paramiko.SFTPServerInterface):
        def canonicalize(self, path):
            return os.path.realpath(root + path).removeprefix(root) or "/"

        @answering
        def list_folder(self, path):
            server.check_access(path)
            return [describe(os.lstat(f"{path}/{name}"), name) for name in os.listdir(path)]

        @answering
        def stat(self, path):
            return describe(os.stat(path))

        @answering
        def open(self, path, flags, attributes):
            server.check_access(path)
            server.reads += not flags & os.O_WRONLY
            handle = Handle(flags)
            descriptor = os.open(path, flags, 0o666)
            handle.readfile = handle.writefile = os.fdopen(descriptor, "wb" if flags & os.O_WRONLY else "rb", 0)
            return handle

        @answering
        def remove(self, path):
            os.remove(path)

        @answering
        def posix_rename(self, path, target):
            os.replace(path, root + target)

        @answering
        def mkdir(self, path, attributes):
            os.mkdir(path)

    return Files
