"""Runs aiosmtpd on 127.0.0.1, and prints each mail that it takes as a line of JSON.

usage: smtpd.py PORT [starttls|implicit PEM MECHANISM]
"""
import asyncio
import json
import ssl
import sys

from aiosmtpd.smtp import SMTP, AuthResult


class Printer:
    greylisted = 0

    async def handle_RCPT(self, server, session, envelope, address, options):
        # Postfix does this with reject_non_fqdn_helo_hostname.
        if "." not in session.host_name and not session.host_name.startswith("["):
            return "504 5.5.2 Helo command rejected: need fully-qualified hostname"
        if address.startswith("grey@") and self.greylisted < 2:
            self.greylisted += 1
            return "450 4.2.0 greylisted"
        if address.startswith("nobody@"):
            return "550 no such user"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        mail = {"Hello": session.host_name, "From": envelope.mail_from, "To": envelope.rcpt_tos, "Data": envelope.content.decode()}
        print(json.dumps(mail), flush=True)
        return "250 OK"


def authenticate(server, session, envelope, mechanism, given):
    return AuthResult(success=(given.login, given.password) == (b"mailer", b"s3cret word"), handled=False)


async def serve(port, mode=None, pem=None, mechanism=None):
    printer, options, context = Printer(), {}, None
    if mode:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.load_cert_chain(pem)
        options = {
            "authenticator": authenticate,
            "auth_required": True,
            "auth_require_tls": mode == "starttls",
            "auth_exclude_mechanism": {"PLAIN", "LOGIN"} - {mechanism},
        }
    if mode == "starttls":
        options.update(tls_context=context, require_starttls=True)
    server = await asyncio.get_running_loop().create_server(
        lambda: SMTP(printer, hostname="mail.test", **options),
        "127.0.0.1", int(port), ssl=context if mode == "implicit" else None)
    print("listening", file=sys.stderr, flush=True)
    await server.serve_forever()


asyncio.run(serve(*sys.argv[1:]))
