#!/usr/bin/env bash
# Install R and reticulate if they are missing and this is root on Debian or Ubuntu.
set -euo pipefail
Rscript -e 'library(reticulate)' >/dev/null 2>&1 && exit
if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
    echo "This needs R with the package reticulate. On Debian: apt-get install r-cran-reticulate" >&2
    exit 1
fi
apt-get update -qq || true
DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends r-cran-reticulate >/dev/null
