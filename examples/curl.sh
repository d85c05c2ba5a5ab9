#!/bin/sh
# Sends an order from the shop, and consumes it at hq. It needs jq.
set -eu
shop=${SHOP_URL:-http://127.0.0.1:7420}
hq=${HQ_URL:-http://127.0.0.1:7430}
# The nodes are on this machine or network, so `http_proxy` must not get their requests.
export no_proxy='*'
post() { curl -sS --fail-with-body --retry 10 --retry-connrefused -X POST "$@"; }

# The key makes a retry safe.
id=$(post "$shop/v1/queues/orders@hq/messages" -H "Idempotency-Key: ${1:-order-17}" --data-binary '2 apples' | jq -r .id)

received=$(post "$hq/v1/queues/orders/receive?max=10&wait=30s")
printf %s "$received" | jq -r '.messages[] | "\(.from) wants \(.body)"'

# Ack after the work, so that a crash before this line loses nothing.
printf %s "$received" | jq '{leases: [.messages[].lease]}' | post "$hq/v1/queues/orders/ack" -d @- -o /dev/null

curl -sS --fail-with-body "$shop/v1/messages/$id?until=consumed" | jq -r .state
