#!/bin/sh
# Builds the plugin, starts the shop, runs the checkout with these flags, and shows the stock.
set -eu
cd "$(dirname "$0")"
shop=http://127.0.0.1:8700
cargo xtask plugins checkout
cargo build --quiet --package example-services
cargo run --quiet --package example-services >&2 &
trap 'kill $!' EXIT
stock() {
    curl --silent --fail --noproxy '*' --retry 20 --retry-delay 1 --retry-connrefused "$shop/stock/tea"
}
before=$(stock)
status=0
backstitch run workflow.yaml --allow-http "$shop" "$@" || status=$?
echo "stock before: $before; after: $(stock)" >&2
exit "$status"
