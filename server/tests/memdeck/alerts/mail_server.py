"""aiosmtpd, as a relay that demands STARTTLS and a login. It prints each mail as a line of JSON.

Arguments: a port, a certificate, its key, and a file. `slow@` is deferred until that file exists.
"""

import json
import os
import signal
import ssl
import sys
from email import message_from_bytes, policy

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import SMTP, AuthResult, Envelope, LoginPassword, Session

port, certificate, key, release = sys.argv[1:]


class Relay:
    async def handle_RCPT(
        self, server: SMTP, session: Session, envelope: Envelope, address: str, options: list[str]
    ) -> str:
        if address.startswith("gone@"):
            return "550 no such user"
        if address.startswith("slow@") and not os.path.exists(release):
            return "450 try again later"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server: SMTP, session: Session, envelope: Envelope) -> str:
        subject = message_from_bytes(envelope.content, policy=policy.default)["Subject"]
        mail = {"hello": session.host_name, "to": envelope.rcpt_tos, "subject": subject}
        print(json.dumps(mail), flush=True)
        return "250 OK"


def log_in(
    server: SMTP, session: Session, envelope: Envelope, mechanism: str, given: LoginPassword
) -> AuthResult:
    return AuthResult(success=given == (b"ops", b"mail-secret"), handled=False)


tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
tls.load_cert_chain(certificate, key)
Controller(
    Relay(),
    hostname="127.0.0.1",
    port=int(port),
    ready_timeout=60,
    server_hostname="relay.test",
    tls_context=tls,
    require_starttls=True,
    authenticator=log_in,
    auth_required=True,
    # As at Microsoft's relays. The tests' other mail server has only PLAIN.
    auth_exclude_mechanism=["PLAIN"],
).start()
print("Listening: yes", flush=True)
signal.pause()
