#!/bin/sh
# Assembles the nucleus into OUTPUT, by default the committed image beside this script.
set -eu
here=$(dirname "$0")
output=${1:-$here/nucleus.bin}
object=$(mktemp)
trap 'rm -f "$object"' EXIT
sparc64-linux-gnu-gcc -c -mcpu=ultrasparc3 -o "$object" "$here/nucleus.S"
sparc64-linux-gnu-objcopy -O binary -j .text "$object" "$output"
