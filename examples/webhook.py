"""Receives a queue's messages, and checks their signatures: WEBHOOK_SECRET=whsec_... python3 webhook.py 8080"""

import os
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer

from standardwebhooks import Webhook, WebhookVerificationError

verifier = Webhook(os.environ["WEBHOOK_SECRET"])


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        try:
            order = verifier.verify(body, dict(self.headers))
        except WebhookVerificationError:
            self.send_response(401)  # The queue waits, in order, until the secret is right.
        except ValueError:
            self.send_response(422)  # It is not JSON, and becomes a dead letter.
        else:
            # The same id comes again if this answer is lost: record it with the work, in one transaction.
            print(self.headers["Idempotency-Key"], order, flush=True)
            self.send_response(204)
        self.end_headers()


HTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
